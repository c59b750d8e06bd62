"""The schemes. `_table` lists them, and is the only way in for step control."""
