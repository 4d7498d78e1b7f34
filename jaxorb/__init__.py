"""A differentiable orbit propagator. Importing it turns on JAX's 64-bit mode."""

import os
import sys

# JAX is imported only when first needed, so that reading files stays quick.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"
