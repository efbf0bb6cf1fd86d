"""The compiled core, in either variant. The headers in ``src`` say what each function does.

Arrays must be C-ordered and aligned, and are float64 unless a type below says otherwise. Every
function releases the GIL, and raises `ValueError` if shapes do not match.
"""

from enum import Enum
from typing import Final, TypeAlias

from numpy import ndarray

_Costs: TypeAlias = ndarray | tuple[ndarray, ndarray, Metric]  # float32 too; or X, Y.T, metric
_Compressed: TypeAlias = tuple[ndarray, ndarray, ndarray]  # int64 indptr, uint32 indices, values
_Potentials: TypeAlias = tuple[ndarray, ndarray, ndarray, ndarray]  # f, g, df, dg
_Edges: TypeAlias = tuple[ndarray, ndarray]  # int32 ends, weights
_Cotangents: TypeAlias = tuple[ndarray, ndarray, ndarray, ndarray]  # P, M, P_bar, linear_bar
_Vertex: TypeAlias = tuple[
    ndarray, ndarray, ndarray, ndarray, ndarray, float, float, float, float, float, float, int, bool
]

HAS_AVX2: Final[bool]

# tuning.hpp

class tuning:
    RATIO: Final[float]
    TAU: Final[float]
    FIRST_SHARPNESS: Final[float]
    SAMPLE_SIDE: Final[int]
    TRIAL_SWEEPS: Final[int]
    TRIAL_ERROR: Final[float]
    AIM: Final[float]
    FLOOR: Final[float]
    TIGHT: Final[float]
    ORDER: Final[int]
    RIDGE: Final[float]
    DIRECT_COLUMNS: Final[int]
    FAR: Final[float]
    PLAIN_SWEEPS: Final[int]
    FIRST_RADIUS: Final[float]
    LEAST_RADIUS: Final[float]
    GROWTH: Final[float]
    EVEN: Final[float]
    BACKTRACKS: Final[int]
    FINE_BACKTRACKS: Final[int]

# elementary.hpp, vectors.hpp, mixing.hpp, spread.hpp

def exponentiate(logs: ndarray, out: ndarray, /) -> None: ...
def add_multiple(factor: float, x: ndarray, y: ndarray, /) -> None: ...
def scaling(potential: ndarray, anchor: ndarray, out: ndarray, /) -> float: ...
def summarise(
    a: ndarray,
    b: ndarray,
    f: ndarray,
    g: ndarray,
    rows: ndarray,
    columns: ndarray,
    floor: float,
    step: ndarray,
    /,
) -> tuple[float, float, float, float, float, float]: ...
def mixing_weights(
    gram: ndarray, newest: int, count: int, ridge: float, out: ndarray, /
) -> None: ...
def sum_and_least(x: ndarray, /) -> tuple[float, float]: ...
def slack_of(bounds: ndarray, /) -> float: ...
def find_level(bounds: ndarray, fills: ndarray, slack: float, /) -> float: ...
def spread(sample: ndarray, exact: bool, /) -> float: ...

# distances.hpp, scans.hpp

AXES_PER_PASS: Final[int]

class Metric(Enum):
    sqeuclidean = 0
    euclidean = 1
    cityblock = 2

def survey(costs: ndarray, /) -> tuple[bool, bool]: ...
def row_tops(costs: _Costs, gamma: float, g: ndarray, top: ndarray, /) -> None: ...
def column_tops(costs: _Costs, gamma: float, f: ndarray, top: ndarray, /) -> None: ...
def fill_kernel(costs: _Costs, gamma: float, g: ndarray, top: ndarray, K: ndarray, /) -> None: ...
def select_entries(
    costs: _Costs,
    columns: ndarray,
    first: int,
    gamma: float,
    g: ndarray,
    cutoff: tuple[float, ndarray, ndarray],  # depth, log_a, log_b
    top: ndarray,
    out: tuple[ndarray, ndarray, ndarray],  # int64 counts, uint32 indices, values
    /,
) -> tuple[int, int]: ...
def measure(
    costs: _Costs, gamma: float, at: _Potentials, plan: ndarray, rows: ndarray, columns: ndarray, /
) -> float: ...

# products.hpp

def dense_product(
    K: ndarray, x: ndarray, w: ndarray, power: float, s: ndarray, t: ndarray, /
) -> None: ...
def sparse_product(
    K: _Compressed, x: ndarray, w: ndarray, power: float, s: ndarray, t: ndarray, /
) -> None: ...
def streamed_product(
    costs: _Costs,
    gamma: float,
    g: ndarray,
    top: ndarray,
    in_float32: bool,
    x: ndarray,
    w: ndarray,
    power: float,
    s: ndarray,
    t: ndarray,
    /,
) -> None: ...
def add_column_squares(K: _Compressed, w: ndarray, out: ndarray, /) -> None: ...

# panels.hpp, screens.hpp

PANEL_WIDTH: Final[int]

def squared_distances(X: ndarray, Y: ndarray, chosen: ndarray, out: ndarray, /) -> None: ...
def screen_by_box(
    costs: _Costs, gamma: float, g: ndarray, depth: float, log_a: float, log_b: ndarray, /
) -> ndarray: ...
def screen_in_float32(
    X: ndarray,
    Y: ndarray,
    norms: ndarray,
    gamma: float,
    g: ndarray,
    depth: float,
    log_a: float,
    log_b: ndarray,
    /,
) -> ndarray: ...

# edges.hpp, aggregates.hpp, laplacian.hpp, cholesky.hpp

def dense_edges(
    K: ndarray,
    columns: ndarray,
    u: ndarray,
    v: ndarray,
    column_scale: ndarray,
    share: float,
    first_node: int,
    /,
) -> _Edges: ...
def sparse_edges(
    K: _Compressed, u: ndarray, v: ndarray, column_scale: ndarray, share: float, first_node: int, /
) -> _Edges: ...
def aggregate(ends: ndarray, weights: ndarray, diagonal: ndarray, labels: ndarray, /) -> int: ...

class LaplacianFactor:
    def solve(self, x: ndarray, /) -> None: ...

class Cholesky:
    def solve(self, x: ndarray, /) -> None: ...

def factorise_laplacian(ends: ndarray, weights: ndarray, ground: ndarray, /) -> LaplacianFactor: ...
def factorise_dense(
    K: ndarray, u: ndarray, v: ndarray, diagonal: ndarray, /
) -> Cholesky | None: ...

# lottery.hpp, greedy.hpp

SERIES_BELOW: Final[float]

class Rule(Enum):
    uniform = 0
    power = 1
    softmax = 2
    greedy = 3
    given = 4

class Lottery:
    def __init__(self, size: int, rule: Rule, parameter: float, /) -> None: ...
    def enter(self, violations: ndarray, /) -> None: ...
    def draw(self, dice: ndarray, /) -> ndarray: ...

def violations(weights: ndarray, scalings: ndarray, sums: ndarray, /) -> ndarray: ...
def run_blocks(
    rows: ndarray | _Compressed,
    columns: ndarray | _Compressed,
    weights: ndarray,
    scalings: ndarray,
    sums: ndarray,
    ceilings: ndarray,
    lottery: Lottery,
    block_size: int,
    dice: ndarray,
    /,
) -> tuple[int, bool]: ...

# implicit.hpp, cotangents.hpp

def solve_implicit(
    plans: ndarray, p: ndarray, q: ndarray, rtol: float, solved: ndarray, /
) -> None: ...
def potential_cotangents(given: _Cotangents, p: ndarray, q: ndarray, /) -> None: ...
def cost_cotangents(
    given: _Cotangents, value_bars: ndarray, x: ndarray, y: ndarray, reg: float, out: ndarray, /
) -> None: ...

# small/

MOST_ITERATIONS: Final[int]
CONVERGED: Final[int]
UNFINISHED: Final[int]

_Inputs: TypeAlias = tuple[ndarray, ndarray, ndarray, bool]  # costs, a, b, whether warm
_Options: TypeAlias = tuple[float, float, bool, float, int, int, bool, bool]
_Outputs: TypeAlias = tuple[ndarray, ndarray, ndarray]  # plans, f, g
_Reports: TypeAlias = tuple[ndarray, ndarray]  # figures, histories

def solve_balanced(
    inputs: _Inputs,
    options: _Options,
    outputs: _Outputs,
    reports: _Reports,
    first: int,
    last: int,
    /,
) -> None: ...
def solve_unbalanced(
    penalties: tuple[float, float, float, bool],
    inputs: _Inputs,
    options: _Options,
    outputs: _Outputs,
    reports: _Reports,
    first: int,
    last: int,
    /,
) -> None: ...
def solve_partial(
    mass: float,
    inputs: _Inputs,
    options: _Options,
    outputs: _Outputs,
    reports: _Reports,
    first: int,
    last: int,
    /,
) -> None: ...
def solve_barycenter(
    summands: list[ndarray],
    histograms: ndarray,
    weights: ndarray,
    options: _Options,
    barycenter: ndarray,
    f: ndarray,
    g: ndarray,
    reports: _Reports,
    /,
) -> None: ...

# exact/

class Pricing:
    def __init__(self, width: int, limit: float, rounding: float, /) -> None: ...
    def scan(
        self, costs: _Costs, first_row: int, columns: ndarray, duals: _Potentials, least: ndarray, /
    ) -> None: ...
    def finish(self) -> tuple[ndarray, ndarray]: ...

class Simplex:
    def __init__(
        self,
        a: ndarray,
        b: ndarray,
        f: ndarray,
        g: ndarray,
        spread: float,
        penalty: float,
        widest: float,
        /,
    ) -> None: ...
    def add(self, rows: ndarray, columns: ndarray, costs: ndarray, /) -> bool: ...
    def optimise(self, work: int, /) -> bool: ...
    def extend(self, has_violated: bool, /) -> bool: ...
    def tolerance(self) -> float: ...
    def duals(self) -> _Potentials: ...
    def finish(self, least: ndarray, /) -> _Vertex: ...

def reduced_costs(
    rows: ndarray, columns: ndarray, costs: ndarray, duals: _Potentials, /
) -> ndarray: ...
def solve_exactly(
    costs: ndarray, a: ndarray, b: ndarray, mass_slack: float, /
) -> _Vertex | None: ...

# quadratic/

def centre(
    C: ndarray, weights: ndarray, sign: float, part: ndarray, means: ndarray, /
) -> tuple[float, float, float]: ...
def write_difference(x: ndarray, y: ndarray, factor: float, out: ndarray, /) -> float: ...

class Descent:
    def __init__(self, a: ndarray, b: ndarray, linear: float, along_gradient: float, /) -> None: ...
    def choose_vertex(
        self, gradient: ndarray, plan: ndarray, x: ndarray, y: ndarray, /
    ) -> float: ...
    def loss(self) -> float: ...
    def write_change(
        self, first: ndarray, second: ndarray, weight: float, X: ndarray, Y: ndarray, /
    ) -> int: ...
    def move(
        self, linear: ndarray, at_vertex: ndarray, gradient: ndarray, plan: ndarray, /
    ) -> float: ...
    def take_vertex(self) -> _Vertex: ...
