"""The paper's algorithms restated with n × n matrices and projectors, and no R or rotations."""

from collections import Counter

import torch


def broyden(H, s, y, psi):
    V = torch.eye(len(s), dtype=s.dtype) - torch.outer(y, s) / (s @ y)
    v = H @ y / (y @ H @ y) - s / (s @ y)
    return V.T @ H @ V + torch.outer(s, s) / (s @ y) - psi * (y @ H @ y) * torch.outer(v, v)


def projector(columns):
    Q = torch.linalg.qr(torch.stack(columns, 1)).Q
    return Q @ Q.T


class DenseAlgorithm:
    """`H` is QĤQᵀ, `columns` is G with the newest first, and `g` is Qt₁."""

    def __init__(self, algorithm, g, memory, threshold, psi=0.0):
        self.algorithm, self.threshold, self.psi = algorithm, threshold, psi
        self.memory = memory if algorithm in (6, 7, 8, 9) else len(g)
        self.events = Counter()
        self.restart(g)

    def restart(self, g):
        self.columns, self.g, self.H = [g], g, projector([g])
        self.ratios, self.grew = [], True

    def direction(self):
        return -self.H @ self.g

    def update(self, s, g):
        if self.algorithm in (4, 7, 8, 9) and self.grew:
            self.columns[0] = s
        before = projector(self.columns)
        self.grew = (g - before @ g).norm() > self.threshold * g.norm()
        if not self.grew and self.algorithm == 8 and len(self.ratios) + 1 >= self.memory:
            self.events["restart"] += 1
            return self.restart(g)
        if self.grew:
            self.columns.insert(0, g)
        else:
            self.events["rejection"] += 1
        after = projector(self.columns)
        y, self.g = after @ g - self.g, after @ g
        self.ratios.append(s @ s / (s @ y))
        if len(self.ratios) == 1:
            self.H = self.ratios[0] * before
        running = self.algorithm in (5, 9)
        tau = torch.stack(self.ratios).log().mean().exp() if running else self.ratios[0]
        self.H = broyden(self.H + tau * (after - before), s, y, self.psi)
        if len(self.columns) > self.memory:
            self.events["deletion"] += 1
            self.columns.pop()
            kept = projector(self.columns)
            self.H, self.g = kept @ self.H @ kept, kept @ self.g
