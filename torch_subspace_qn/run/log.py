"""The package's logger. Events are at the level INFO, and iterations and refits at DEBUG."""

import logging

logger = logging.getLogger("torch_subspace_qn")
