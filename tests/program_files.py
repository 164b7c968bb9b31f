"""Small MPS, SMPS and SDPA files with optima that can be worked out by hand."""

# Maximise 3 x + 2 y + z + 10 with x + y <= 4, 1 <= x - y <= 2, y + z = 3 and z <= 5:
# 23 at x = 3, y = 1, z = 2.
MPS = """\
NAME          SMALL
OBJSENSE
    MAX
ROWS
 N  gain
 L  room
 G  gap
 E  total
 N  unused
COLUMNS
    x         gain      3.0            room      1.0
    x         gap       1.0            unused    9.0
    y         gain      2.0            room      1.0
    y         gap       -1.0           total     1.0
    z         gain      1.0            total     1.0
RHS
    rhs       room      4.0            gap       1.0
    rhs       total     3.0            gain      -10.0
RANGES
    rng       gap       1.0
BOUNDS
 UP bnd       z         5.0
 FR bnd       y
ENDATA
"""

DEC = "\\ a remark\nPRESOLVED\n0\nNBLOCKS 1\nBLOCK 1\nroom\ngap\nMASTERCONSS\ntotal\n"

# A news vendor buys at 1 and sells at 3, up to a demand of 2, 5 or 8: buy 5, for a cost of -7.3.
CORE = """\
NAME          NEWS
ROWS
 N  cost
 L  budget
 L  stock
 L  demand
COLUMNS
    buy       cost      1.0            budget    1.0
    buy       stock     -1.0
    sell      cost      -3.0           stock     1.0
    sell      demand    1.0
RHS
    B         budget    10.0           demand    5.0
ENDATA
"""

TIME = """\
TIME          NEWS
PERIODS
    buy       budget                   ONE
    sell      stock                    TWO
ENDATA
"""

STOCH = """\
STOCH         NEWS
INDEP         DISCRETE
    B         demand    2.0            TWO       0.3
    B         demand    5.0            TWO       0.4
    B         demand    8.0            TWO       0.3
ENDATA
"""

# Minimise x1 + x2 + x3 with [[x1, 1], [1, x2]] and [[x3, 2], [2, 1]] semidefinite, x1 >= 2 and
# x2 >= 0: 6.5 at (2, 0.5, 4).
SDPA = """\
" two matrices and a diagonal block
3 = mDIM
3 = nBLOCK
(2, 2, -2) = bLOCKsTRUCT
{1.0, 1.0, 1.0}
0 1 1 2 -1.0
0 2 1 2 -2.0
0 2 2 2 -1.0
0 3 1 1 2.0
1 1 1 1 1.0
1 3 1 1 1.0
2 1 2 2 1.0
2 3 2 2 1.0
3 2 1 1 1.0
"""

FILES = {
    "small.mps": MPS,
    "small.dec": DEC,
    "news.cor": CORE,
    "news.tim": TIME,
    "news.sto": STOCH,
    "small.dat-s": SDPA,
}


def write(folder, name, text=None):
    """Write every file, with `text` in place of the one called `name`, and give its path."""
    for other, content in FILES.items():
        (folder / other).write_text(content)
    if text is not None:
        (folder / name).write_text(text)
    return folder / name
