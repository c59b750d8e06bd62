"""The generalized Gauss-Newton method, for any problem that offers `_interfaces.Problem`."""
