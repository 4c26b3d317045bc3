"""Judging each key's closed windows against its baseline, and raising alerts. No I/O.

A *stretch* is what is judged at one time: one closed window of a key, or several if the key has
few records. `monitor` chooses the next window and keys, `stretches` joins their windows, `judging`
passes each stretch to `baseline`, and `writer` stores the result and sends the alerts.
"""
