-- ARGV: the names. Returns how many values each shard holds: -1 if it is gone, and -2 if only its
-- sketch can tell, as in format 1.
local counts = {}
for i, entry in ipairs(values_of(shards, cmsgpack.unpack(ARGV[1]))) do
  if entry and has_stamp(entry) then
    local has_sketch, values, folded = struct.unpack('>BxxxxxxxxI4xxxxI8', entry, STAMP_BYTES + 5)
    counts[i] = (has_sketch == 1 and folded == 0) and -2 or values + folded
  else
    counts[i] = entry and -2 or -1
  end
end
return counts
