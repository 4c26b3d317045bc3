"""What crosses a boundary: configuration, records, snapshots, queries and answers. No I/O."""
