"""Judging each key's closed windows against its baseline, and raising alerts. No I/O."""
