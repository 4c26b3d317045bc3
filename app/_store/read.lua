-- ARGV: the names, and the bytes after which to stop. Returns each shard's entry and its pages.
local found, room = {}, tonumber(ARGV[2])
local page_count = redis.call('HLEN', pages)
for i, name in ipairs(cmsgpack.unpack(ARGV[1])) do
  local entry = redis.call('HGET', shards, name)
  local parts = {entry or nil}
  local has_sketch, full = 0, 0
  if entry and has_stamp(entry) then
    has_sketch, full = struct.unpack('>BI4', entry, STAMP_BYTES + 5)
  end
  if has_sketch + full > 0 then
    local fields = {}
    for number = 0, math.min(full, page_count) do fields[number + 1] = page(name, number) end
    in_steps(fields, function(first, last)
      local bytes = redis.call('HMGET', pages, unpack(fields, first, last))
      -- A lost page of the tail shows in its checksum.
      for n = first, last do parts[n + 1] = bytes[n - first + 1] or (n > 1 and '') end
    end)
  end
  found[i] = parts
  for _, bytes in ipairs(parts) do room = room - (bytes and #bytes or 0) end
  if room <= 0 then break end
end
return found
