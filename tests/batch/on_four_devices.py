"""Run by test_devices.py, since the number of devices is fixed when JAX starts."""

import json
import sys

import jax
import numpy as np

import fitting
import jaxorb
from fitting.estimators import many
from jaxorb import batch

jax.config.update("jax_num_cpu_devices", 4)
job = json.load(sys.stdin)
spread = {"_chunk": [], "sharded_fits": []}


def watch(module, name):
    program = getattr(module, name)

    def watched(*arguments):
        result = program(*arguments)
        shards = jax.tree.leaves(result)[0].addressable_shards
        spread[name].append(len({str(shard.index) for shard in shards}))
        return result

    setattr(module, name, watched)


watch(batch, "_chunk")
watch(many, "sharded_fits")
model = jaxorb.Model(jaxorb.Body("Earth", job["gm"], 6.378e6))
states = jaxorb.propagate_many(np.array(job["states"]), model, 5000.0, width=2).states
found = fitting.fit_many(job["inputs"], width=8, **job["settings"])
json.dump(
    {"states": states.tolist(), "results": found.results, "again": found.fitted_again, "spread": spread},
    sys.stdout,
)
