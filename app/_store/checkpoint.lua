-- ARGV: expected version, new version, head, its stamp, the tail size to report, whether the round
-- ends (1; 2 if it has yet to send a shard that is folded or removed),
-- the additions and removals in columns, the additions' data where the columns have false,
-- then (name, entry, sketch) of each folded shard. A total comes as ('', window, bytes or '').
local version, stamp, long_tail = ARGV[2], ARGV[4], tonumber(ARGV[5])
local held = redis.call('HMGET', head, 'version', 'shards', 'pages', 'format_1')
if (held[1] or '0') ~= ARGV[1] then return false end

-- Redis does not undo a script that fails, so whatever can fail is tried before the first write.
local count, page_count = tonumber(held[2] or '0'), redis.call('HLEN', pages)
if redis.call('HLEN', shards) ~= count or redis.call('ZCARD', names) ~= count then return false end
if held[3] and tonumber(held[3]) ~= page_count then return false end
redis.call('HLEN', unsent)
redis.call('ZCARD', windows)
redis.call('ZCARD', due)
redis.call('HLEN', long)
redis.call('HLEN', totals)
redis.call('ZCARD', members)
local added, data, checksums, counts, dims, lengths, removed = unpack(cmsgpack.unpack(ARGV[7]))

-- Out of memory, Redis refuses this first write; once it has passed, it refuses no other.
redis.call('HSET', head, 'version', version, 'state', ARGV[3])
local ends_round = ARGV[6] == '1'
if ARGV[6] == '2' then
  local round = tonumber(redis.call('HGET', head, 'round_version') or '0') or 0
  local function awaited(name)
    return tonumber(redis.call('ZSCORE', due, name) or round + 1) <= round
  end
  for _, name in ipairs(removed) do ends_round = ends_round or awaited(name) end
  for i = 8, #ARGV, 3 do ends_round = ends_round or awaited(ARGV[i]) end
end
if ends_round then redis.call('HDEL', head, 'round', 'round_version') end

-- A shard toggles a hash of its key in its window's members when it is made and when it is removed.
local toggled = {}
local function toggle(name)
  local window = window_of(name)
  local hashes, digest = toggled[window] or {}, redis.sha1hex(string.sub(name, 1, -#window - 1))
  local high, low = tonumber(string.sub(digest, 1, 8), 16), tonumber(string.sub(digest, 9, 16), 16)
  hashes[#hashes + 1] = struct.pack('>I4I4', high, low)
  toggled[window] = hashes
end

-- Format 1 has no pages, and lists the snapshots that are due beside the tombstones.
local format_1 = tonumber(held[4] or '0') or 0
if not held[3] then
  format_1 = count
  redis.call('UNLINK', pages, due, long, totals, members)
  for _, name in ipairs(redis.call('ZRANGE', names, 0, -1)) do toggle(name) end
  local listed = redis.call('HGETALL', unsent)
  for i = 1, #listed, 2 do
    if string.sub(listed[i + 1], 1, 1) == '+' then
      redis.call('ZADD', due, ARGV[1], listed[i])
      redis.call('HDEL', unsent, listed[i])
    end
  end
end

local new_entries, new_pages, changed, created = {}, {}, {}, {}
local written = 0

local function write(name, old, entry)
  new_entries[written + 1], new_entries[written + 2] = name, entry
  changed[written + 1], changed[written + 2] = version, name
  written = written + 2
  if not old then
    created[#created + 1] = name
  elseif format_1 > 0 and not has_stamp(old) then
    format_1 = format_1 - 1
  end
end

local function write_page(name, number, bytes)
  new_pages[#new_pages + 1] = page(name, number)
  new_pages[#new_pages + 1] = bytes
end

local function drop_pages(name, entry, first)
  if not (entry and has_stamp(entry)) then return end
  local _, _, _, full = struct.unpack(ENTRY, entry)
  local fields = {}
  for number = first, math.min(full, page_count) do fields[#fields + 1] = page(name, number) end
  call_with('HDEL', pages, fields)
end

-- The Adler-32 of two strings end to end, from that of each.
local function joined(first, second, second_bytes)
  local low1, low2 = first % 65536, second % 65536
  local high = (first - low1 + second - low2) / 65536 + second_bytes * (low1 + 65520)
  return high % 65521 * 65536 + (low1 + low2 + 65520) % 65521
end

-- Only the last page is written again, so an addition costs the same however long the tail is.
local PAGE_BYTES = 512
local grown, entries, argument = {}, values_of(shards, added), 8
local pack, parse, sub, max = struct.pack, struct.unpack, string.sub, math.max
for i = 1, #added do
  local name, old, last, dim = added[i], entries[i], data[i], dims[i]
  if not last then last, argument = ARGV[argument], argument + 1 end
  local has_sketch, full, bytes, values, checksum, _ = 0, 0, #last, counts[i], checksums[i]
  local folded, length, old_size = 0, lengths[i], 0
  if old and has_stamp(old) then
    local old_bytes, old_values, old_checksum
    _, dim, has_sketch, full, old_bytes, old_values, old_checksum, folded, length = parse(ENTRY, old)
    checksum = joined(old_checksum, checksum, bytes)
    old_size = max(old_bytes, 4 * old_values * dim)
    bytes, values = bytes + old_bytes, values + old_values
    if #old > ENTRY_BYTES then last = sub(old, ENTRY_BYTES + 1) .. last end
  elseif old then
    has_sketch = 1
    write_page(name, 0, old)
  end
  if #last >= PAGE_BYTES then
    full = full + 1
    write_page(name, full, last)
    last = ''
  end
  local entry = pack(ENTRY, stamp, dim, has_sketch, full, bytes, values, checksum, folded, length)
  write(name, old, entry .. last)
  -- A long tail is reported again only after it has passed another quarter of that size.
  local size = max(bytes, 4 * values * dim)
  if size >= long_tail and (4 * size - 4 * size % long_tail > 4 * old_size or long_tail == 0) then
    grown[#grown + 1] = name
    grown[#grown + 1] = pack('>I8I4', size, dim)
  end
end

for i = argument, #ARGV, 3 do
  if ARGV[i] ~= '' then
    local old = redis.call('HGET', shards, ARGV[i])
    drop_pages(ARGV[i], old, 1)
    redis.call('HDEL', long, ARGV[i])
    write(ARGV[i], old, ARGV[i + 1])
    write_page(ARGV[i], 0, ARGV[i + 2])
  elseif ARGV[i + 2] ~= '' then
    redis.call('HSET', totals, ARGV[i + 1], ARGV[i + 2])
  else
    redis.call('HDEL', totals, ARGV[i + 1])
  end
end

call_with('HSET', shards, new_entries)
call_with('HSET', pages, new_pages)
call_with('HSET', long, grown)
in_steps(changed, function(first, last)
  redis.call('ZADD', due, 'NX', unpack(changed, first, last))
end)

local by_name, by_window = {}, {}
for i, name in ipairs(created) do
  toggle(name)
  by_name[2 * i - 1], by_name[2 * i] = '0', name
  if string.byte(name, -1) ~= 0 then
    by_window[#by_window + 1] = sub(name, -15)
    by_window[#by_window + 1] = name
  end
end
call_with('ZADD', names, by_name)
call_with('ZADD', windows, by_window)

-- A new shard's snapshot takes the place of its old one's tombstone, and is due as early.
if redis.call('HLEN', unsent) > 0 then
  for i, token in ipairs(values_of(unsent, created)) do
    if token then
      redis.call('ZADD', due, string.match(token, '%d+') or version, created[i])
      redis.call('HDEL', unsent, created[i])
    end
  end
end

local shrunk = {}
for i, old in ipairs(values_of(shards, removed)) do
  shrunk[window_of(removed[i])] = true
  if old then toggle(removed[i]) end
  drop_pages(removed[i], old, 0)
  if old and format_1 > 0 and not has_stamp(old) then format_1 = format_1 - 1 end
  redis.call('HSET', unsent, removed[i], '-' .. version)
end
call_with('HDEL', shards, removed)
call_with('HDEL', long, removed)
for _, index in ipairs({names, windows, due}) do call_with('ZREM', index, removed) end

for window in pairs(shrunk) do
  redis.call('HDEL', totals, window)
  local left = window == '' and redis.call('ZCARD', names)
  if (left or redis.call('ZCOUNT', windows, window, window)) == 0 then
    redis.call('ZREMRANGEBYSCORE', members, '0' .. window, '0' .. window)
    toggled[window] = nil
  end
end

-- A chunk of members starts with its window and its version. A short last one is extended.
local CHUNK_BYTES = 4096
for window, hashes in pairs(toggled) do
  local score = '0' .. window
  local last = redis.call('ZREVRANGEBYSCORE', members, score, score, 'LIMIT', 0, 1)[1]
  if last and #last < CHUNK_BYTES then
    redis.call('ZREM', members, last)
  else
    last = pack('>I8I8', tonumber(score), tonumber(version))
  end
  redis.call('ZADD', members, score, last .. table.concat(hashes))
end

redis.call('HSET', head, 'shards', redis.call('HLEN', shards), 'pages', redis.call('HLEN', pages))
redis.call('HSET', head, 'format_1', format_1)
return grown
