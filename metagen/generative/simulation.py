"""What priors and models give without being shown rows: samples, paths and forecasts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from metagen.errors import InputError, check_choice, check_count, check_seed
from metagen.generative.conditions import boxes
from metagen.generative.law import NO_TWIN, Array, Asked, Boxes, Index, Rows
from metagen.generative.questions import Questions, as_floats, check_level, question

SUMMARY = ("mean", "median", "low", "high")


class Simulation(Questions):
    """Each result covers all the tasks that are held. A prior stands for one new task."""

    @question
    def sample(
        self,
        n: int,
        seed: int | None = 0,
        method: str = "ode",
        given: Mapping[Any, Any] | None = None,
        times: Any = None,
    ) -> Any:
        """Draw independent rows, or with `times` whole paths. Cells that do not apply are empty.

        Args:
            n: How many, of each task.
            seed: Equal seeds give equal noise, in different calls too. `TaskModels` gives each
                task its own noise, and None gives fresh noise.
            method: "ode" or "sde": how a task's own diffusion is run. `given` always uses the ODE.
            given: Conditions by column: a value, a tuple (low, high) with None for an open end, or
                a list of levels or values. Both ends of a range are included.
            times: The times at which each path has a row, for a model that was fitted with `time=`.

        Returns:
            A DataFrame (n, columns) with the input's types, or an array if they have no names.
            With `times` it has n rows for each, and a column `path` that counts from 0.
            `TaskModels` gives one long table, which starts with the task column.

        Raises:
            InputError: If `n` is past the limit, or a condition cannot be met.

        Example:
            >>> drawn = model.sample(100, seed=1, given={"pulse": (80, None)})
            >>> drawn.shape, bool(drawn.pulse.min() >= 80)
            ((100, 3), True)
        """
        check_choice("method", method, ("ode", "sde"))
        seed = check_seed(seed)
        conditions = self._boxes(given)
        if times is not None:
            if conditions is not None:
                raise InputError(
                    "give given= or times=, not both: to make paths pass through some values, "
                    "adapt to rows that hold them, or impute such rows with draws="
                )
            return self._paths(n, times, seed)
        n = check_count("n", n, low=0, high=self._most_rows // self._count)
        owners = np.repeat(np.arange(self._count), n)
        codes = self._tasks.sample(owners, conditions, method, seed) if n else self._blank(0)
        return self._with_tasks(self._batch.codec.drawn_rows(codes), owners)

    @question
    def forecast(self, times: Any, level: float = 0.9) -> pd.DataFrame:
        """Predict every number that changes within a task, from the task's whole record.

        Args:
            times: One time or a list of them, as numbers or dates like the family's. They may lie
                before, among or after the record's.
            level: The chance that the interval holds the value.

        Returns:
            A row for each time and number, with the time, `column`, `mean`, `median`, `low` and
            `high`. `TaskModels` gives those of all tasks, and starts with the task column.
            `predict` gives the chances of a category's levels.

        Raises:
            InputError: If the prior was fitted without `time=`, or a time cannot be read.
        """
        level = check_level(level)
        schema = self._batch.codec.schema
        asked = self._at(times)
        numbers = [
            j
            for j, field in enumerate(schema.fields)
            if field.kind in ("number", "integer")
            and not field.covariate
            and field.name != schema.time
        ]
        if not numbers:
            raise InputError("no number changes within a task: use predict or sample(times=)")
        answers = self._tasks.predict(asked, numbers, level)
        values = [as_floats(schema.fields[j], x) for j, x in zip(numbers, answers, strict=True)]
        table = pd.DataFrame(np.stack(values, 1).reshape(-1, len(SUMMARY)), columns=list(SUMMARY))
        table.insert(0, "column", np.tile([schema.columns[j] for j in numbers], len(asked)))
        time = schema.find(schema.time)
        moments = schema.fields[time].decode(asked.codes[:, time].repeat(len(numbers)))
        table = preceded(table, moments.to_frame())
        return self._with_tasks(table, asked.owners.repeat(len(numbers)))

    @property
    def _count(self) -> int:
        return max(self._batch.tasks.count, 1)

    def _with_tasks(self, rows: Any, owners: Index) -> Any:
        """`rows`, with the names of their `owners` if there are several tasks to tell apart."""
        return rows

    def _blank(self, count: int) -> Array:
        return np.full((count, self.dim), np.nan)

    def _boxes(self, given: Mapping[Any, Any] | None) -> Boxes | None:
        if given is None or (isinstance(given, Mapping) and not given):
            return None
        return boxes(self._batch.codec.schema, given, self._batch.family.law.schema)

    def _at(self, times: Any) -> Asked:
        """Rows that hold only a time: one for each task and each of `times`."""
        schema = self._batch.codec.schema
        if schema.time is None:
            raise InputError("this model knows no time: fit the prior with time= (--time)")
        time = schema.find(schema.time)
        listed = list(times) if pd.api.types.is_list_like(times) else [times]
        moments = schema.fields[time].encode(listed) if listed else np.empty(0)
        if not len(moments) or np.isnan(moments).any():
            raise InputError(f"times must be one or more values of {schema.time!r}, none empty")
        check_count("the number of times", len(moments), high=self._most_rows // self._count)
        codes = self._blank(self._count * len(moments))
        codes[:, time] = np.tile(moments, self._count)
        return self._batch.asked(Rows(codes, np.repeat(np.arange(self._count), len(moments))))

    def _paths(self, n: int, times: Any, seed: int) -> pd.DataFrame:
        asked = self._at(times)
        n = check_count("n", n, low=0, high=self._most_rows // len(asked))
        length = len(asked) // self._count
        # A path passes through the record, where `impute` would leave a twin's cells out.
        recorded = asked.twins != NO_TWIN
        asked.codes[recorded] = self._tasks.rows.codes[asked.twins[recorded]]
        drawn = self._tasks.impute(asked, n, seed) if n else self._blank(0)
        by_task = drawn.reshape(n, self._count, length, self.dim).swapaxes(0, 1)
        rows = self._batch.codec.drawn_rows(by_task.reshape(-1, self.dim))
        paths = pd.DataFrame({"path": np.tile(np.arange(n).repeat(length), self._count)})
        return self._with_tasks(preceded(rows, paths), np.arange(self._count).repeat(n * length))


def preceded(rows: Any, added: pd.DataFrame) -> pd.DataFrame:
    """The columns of `added`, and then `rows`. An added name that is in use gains an underscore."""
    rows = pd.DataFrame(rows)
    names = list(added.columns)
    while rows.columns.isin(names).any():
        names = [f"{name}_" for name in names]
    return pd.concat([added.set_axis(names, axis=1).set_axis(rows.index), rows], axis=1)
