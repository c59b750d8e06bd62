"""The operations of a tape. Each has up to three operands, called a, b and c."""

(
    # The leaves, which have no operands.
    INPUT,  # t, or an entry of x or p
    CONSTANT,
    ENTRY,  # a constant that keeps its place in a table
    RESULT,  # an output of an operation on whole arrays
    # Sums, differences and products share one form, which keeps the interpreter's branch
    # predictable.
    FMA,  # a * b + c
    CHAIN,  # the same, but zero times anything is zero: an unused branch may hold NaN
    DIVIDE, POWER,
    SELECT,  # b if a else c
    LESS, LESS_EQUAL, EQUAL, MAXIMUM, MINIMUM,
    FINITE,  # a, or zero in place of an infinity
    TANGENT,  # the value of c, with the further derivative a by b
    SQRT, EXP, LOG, EXPM1, LOG1P, SIN, COS, TANH, ARCTAN, ARCTAN2, ERF, ERFC, ABS, FLOOR,
    LOG_GAMMA, DIGAMMA,
    # On the table that runs from node b to node c.
    LOOKUP,  # its entry at the index a, or NaN if there is none
    SEARCH,  # the number of its entries that are at most a
) = range(34)  # fmt: skip

LAST_LEAF = RESULT
