"""What a chaos run measured and found."""

from collections import Counter
from dataclasses import dataclass, field
from statistics import median

MAX_GROWTH_MB = 32
MAX_TAKEOVER_S = 20


@dataclass
class Report:
    seed: int
    faults: Counter = field(default_factory=Counter)
    records: int = 0
    bad_records: int = 0
    shards: int = 0
    looks: int = 0
    """How often a stream's state was compared with the ledger while the faults went on."""
    seconds: float = 0
    takeovers_s: list = field(default_factory=list)
    """From `kill -9` until others had loaded its partitions, with Kafka and Redis up."""
    growths_mb: list = field(default_factory=list)
    """A worker's resident memory in an outage, less what it had just before."""
    problems: list = field(default_factory=list)

    def __str__(self):
        lines = {
            "Seed": self.seed,
            "Duration": f"{self.seconds:.0f} s",
            "Faults": self.faults.total(),
            **{f"  {kind}": count for kind, count in sorted(self.faults.items())},
            "Records": f"{self.records:,}, of which {self.bad_records:,} bad",
            "Shards": f"{self.shards:,}",
            "Checks of lag and warnings": f"{self.looks:,}",
            "Takeover after kill -9": (
                f"median {median(self.takeovers_s):.1f} s, worst {max(self.takeovers_s):.1f} s "
                f"of {len(self.takeovers_s)} (limit {MAX_TAKEOVER_S} s)"
            ),
            "Memory growth in outages": (
                f"at most {max(self.growths_mb):.1f} MB (limit {MAX_GROWTH_MB} MB)"
            ),
            "Problems": len(self.problems) or "none",
        }
        table = [f"{name:<28}{value}" for name, value in lines.items()]
        return "\n".join(table + self.problems[:20])
