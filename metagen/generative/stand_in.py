"""A density for programs that read `density`, `encoder` or their kin from a table model.

Version 0.2 answered every table from one density, and showed its parts. The table law has no such
parts, so on first use a density is fitted to tasks that it draws. No answer comes from that.
"""

import warnings
from weakref import WeakKeyDictionary

import numpy as np

from metagen.datasets import TaskFamily
from metagen.errors import silenced_warnings
from metagen.generative.density_law.mixed import MixedLaw
from metagen.generative.law import Tasks
from metagen.generative.presets.default.preset import Default
from metagen.generative.table.law import TableLaw
from metagen.generative.table.tasks import TableTasks
from metagen.generative.training import Training

_LAWS: WeakKeyDictionary[TableLaw, MixedLaw] = WeakKeyDictionary()
_TASKS: WeakKeyDictionary[TableTasks, Tasks] = WeakKeyDictionary()


def density_tasks(law: TableLaw, tasks: TableTasks) -> Tasks:
    """`tasks` under a density that imitates `law`. Fitting it takes as long as `preset="flow"`."""
    if tasks not in _TASKS:
        warnings.warn(
            "with a schema, the default model is not one density, so one is fitted to stand in "
            'for it: fit with preset="flow" to get the density that gives the answers',
            DeprecationWarning,
            stacklevel=4,
        )
        with silenced_warnings():
            if law not in _LAWS:
                _LAWS[law] = _imitation(law)
            steps = None if len(tasks.rows) else 0
            _TASKS[tasks] = _LAWS[law].adapt(tasks.schema, tasks.rows, tasks.count, steps, 0, False)
    return _TASKS[tasks]


def _imitation(law: TableLaw) -> MixedLaw:
    """The density of as many complete rows and tasks as the family had."""
    drawn = law.sample_tasks(len(law.sizes), None, seed=0)
    complete = law.unadapted().sample(np.zeros(len(drawn), np.int64), None, "ode", seed=0)
    codes = np.where(np.isnan(drawn.codes).all(0), complete, drawn.codes)
    parts = np.split(codes, np.flatnonzero(np.diff(drawn.owners)) + 1)
    family = TaskFamily(dict(enumerate(map(law.schema.decode, parts))), schema=law.schema)
    device = law.network.trust.device
    training = Training(Default(), 0, law.steps, None, device, False, None, False)
    return MixedLaw.fit(law.schema, family, training)
