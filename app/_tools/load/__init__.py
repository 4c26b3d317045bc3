"""The load test: made-up records through a running stack, checked against an exact ledger.

Rows are ten strong directions plus noise, and items follow Zipf's law over 100,000 names. Values
repeat, so compression may do better than on real data. Flat out, a run stays ahead of the workers
by about five seconds of their work or three checkpoints, so that the backlog can drain.

The report has these figures, whose percentiles are at most 1% too high:

send_rate          Rows or items sent, over the time until Kafka acknowledged the last.
sustained_rate     The same, over the time until the last was checkpointed. Short runs read low.
lag                Kafka records between the checkpoints and the topic's end, whoever sent them.
freshness_seconds  From sending a value to reading the first snapshot that counts it.
query_seconds      One key's summary over HTTP, asked while sending and draining.

Every key's count must be exact; above 1,000 keys, counts are compared in groups. For all keys
merged, and for up to 8 keys from the hottest to the coldest, the total weight must be right, the
true error must be within `error_bound`, and each item's bounds must enclose its true count. Those
keys' snapshots must reach the exact count.
"""
