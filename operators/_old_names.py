"""Pickles made by release 0.1 name its modules, which have since moved into these folders."""

import sys

_MOVED = {
    "_shared": "checks item_input sparse_rows",
    "_base": "item_sketch row_sketch sample sketch",
    "_analysis": "drift spectrum subspace",
    "_directions": "alpha_fd cfd fd isvd lean_fd robust_fd sparse_fd ssd",
    "_sampling": "deterministic_leverage leverage_sampling norm_sampling priority_sampling varopt",
    "_projections": "fast_jlt hashing osnap random_projection",
    "_items": "count_min misra_gries space_saving",
}


def register_old_names() -> None:
    """Call once the modules are imported. Pickle imports this package before it looks for them."""
    for folder, names in _MOVED.items():
        for name in names.split():
            sys.modules[f"{__package__}._{name}"] = sys.modules[f"{__package__}.{folder}.{name}"]
