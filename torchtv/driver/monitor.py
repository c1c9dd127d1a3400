"""Watching a solve: the history, the callback and the progress bar."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtv.driver.solution import History
from torchtv.problem.problem import Problem

Callback = Callable[[int, Tensor], object]


class Monitor:
    def __init__(
        self,
        problem: Problem,
        total: int,
        objective: Callable[[Any], Tensor] | None,
        callback: Callback | None,
        progress: bool,
    ) -> None:
        """With an `objective`, it keeps a history."""
        self.problem, self.objective, self.callback = problem, objective, callback
        self.rows: list[tuple[Tensor, Tensor, float]] = []
        self.bar = None
        if progress:
            from tqdm.auto import tqdm

            self.bar = tqdm(total=total, unit="it")
        self.elapsed = 0.0
        self._resume()

    def _pause(self) -> None:
        device = self.problem.f.device
        if self.objective is not None and device.type != "cpu":
            torch.accelerator.synchronize(device)
        self.elapsed += time.perf_counter() - self.resumed_at

    def _resume(self) -> None:
        self.resumed_at = time.perf_counter()

    def record(self, iteration: int, state: Any, change: Tensor) -> None:
        self._pause()
        problem, batch = self.problem, self.problem.layout.batch
        if self.objective is not None:
            objective = self.objective(state).detach()
            self.rows.append((objective.reshape(batch), change.reshape(batch), self.elapsed))
        if self.callback is not None:
            self.callback(iteration, problem.layout.unpack(state.image))
        if self.bar is not None:
            self.bar.set_postfix(change=f"{float(change.max()):.1e}", refresh=False)
            self.bar.update()
        self._resume()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()

    def history(self) -> History | None:
        if not self.rows:
            return None
        objective, change, seconds = zip(*self.rows)
        return History(torch.stack(objective), torch.stack(change), torch.tensor(seconds))
