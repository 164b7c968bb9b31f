"""The paper's algorithms in plain NumPy, written from its formulas and nothing else."""

import numpy as np


def sgs_admm(blocks, b0, sigma, tau, steps):
    """Steps 1a to 3 from zero, with no shortcut.

    A block is a dict of `c`, `Q`, `A`, `D`, `b` and `l1`, the weight of its theta. K is `x >= 0`.
    """
    blocks = [dict(block, y=np.zeros(len(block["b"]))) for block in blocks]
    for B in blocks:
        B.update({name: np.zeros(len(B["c"])) for name in ("x", "Qw", "s", "z")})
    y0 = np.zeros(len(b0))

    def y_step(B, g):
        D = B["D"]
        return np.linalg.solve(D @ D.T, B["b"] / sigma - D @ (-B["Qw"] + B["s"] + g))

    def w_step(B, g):
        rhs = sigma * (B["D"].T @ B["y"] + B["s"] + g)
        return B["Q"] @ np.linalg.solve(np.eye(len(g)) + sigma * B["Q"], rhs)

    def y0_step():
        gram = sum(B["A"] @ B["A"].T for B in blocks)
        return np.linalg.solve(gram, b0 / sigma - sum(B["A"] @ (B["z"] + B["h"]) for B in blocks))

    for _ in range(steps):
        for B in blocks:
            g = B["A"].T @ y0 + B["z"] - B["c"] + B["x"] / sigma
            B["y"] = y_step(B, g)
            B["Qw"] = w_step(B, g)
            u = -B["Qw"] + B["D"].T @ B["y"] + g
            B["s"] = np.sign(u) * np.maximum(sigma * np.abs(u) - sigma * B["l1"], 0) / sigma - u
            B["Qw"] = w_step(B, g)
            B["y"] = y_step(B, g)
            B["h"] = -B["Qw"] + B["D"].T @ B["y"] + B["s"] - B["c"] + B["x"] / sigma
        y0 = y0_step()
        for B in blocks:
            u = B["A"].T @ y0 + B["h"]
            B["z"] = np.maximum(sigma * u, 0) / sigma - u
        y0 = y0_step()
        for B in blocks:
            residual = -B["Qw"] + B["A"].T @ y0 + B["D"].T @ B["y"] + B["s"] + B["z"] - B["c"]
            B["x"] = B["x"] + tau * sigma * residual
    return blocks, y0


def majorants(A, kind):
    """`J_i`, `E_i` or `chi A_i'A_i` for a list of matrices."""
    if kind == "J":
        beta = [sum(np.linalg.norm(a.T @ other, 2) for other in A if other is not a) for a in A]
        return [b * np.eye(a.shape[1]) + a.T @ a for a, b in zip(A, beta, strict=True)]
    multiple = len(A) if kind == "E" else sum(a.any(axis=1) for a in A).max()
    return [multiple * a.T @ a for a in A]


def primal(name, Q, c, A, D, b, b0, M, rho, sigma, tau, updates):
    """`x` and `y0` after rounds with exact subproblems, for equality rows and free variables.

    `Q`, `D` and the majorant `M` are block diagonal. `updates` says after which rounds y0 moves.
    `rho` is 1 but for DQA.
    """
    x = centre = np.zeros(len(c))
    y0, t = np.zeros(len(b0)), 1.0
    H = A.T @ A if name == "alm" else rho * M
    for update in updates:
        g = c + sigma * A.T @ (A @ centre - b0 - y0 / sigma) - sigma * H @ centre
        kkt = np.block([[Q + sigma * H, D.T], [D, np.zeros((len(b), len(b)))]])
        new = x + rho * (np.linalg.solve(kkt, np.r_[-g, b])[: len(c)] - x)
        following = (1 + np.sqrt(1 + 4 * t**2)) / 2
        centre = new + (name == "alm-iapg") * (t - 1) / following * (new - x)
        x, t = new, following
        if update:
            y0, centre, t = y0 + tau * sigma * (b0 - A @ x), x, 1.0
    return x, y0
