-- What the scripts share. Those that work on a partition get all its keys, in this order.
local head, shards, names, unsent, windows, pages, due, long, totals, members = unpack(KEYS)

-- A shard's entry: its stamp, dimension, whether it has a sketch, and its tail's number of full
-- pages, bytes, values and checksum; then the sketch's values (0 if unknown) and the window's length.
-- The tail's last page follows. layout.py has the same layout.
local ENTRY, ENTRY_BYTES, STAMP_BYTES = '>c29I4BI4I4I4I4I8I8', 66, 29

-- An entry of format 1 is a sealed snapshot, whose fifth byte is never 2.
local function has_stamp(entry)
  return #entry >= ENTRY_BYTES and string.byte(entry, 5) == 2
end

-- Page 0 is the sketch. No shard's name holds this byte.
local function page(name, number)
  return name .. '\255' .. number
end

-- The start of a shard's window, as its name has it, or '' if it has none.
local function window_of(name)
  return string.byte(name, -1) == 0 and '' or string.sub(name, -15)
end

-- Lua can pass only so many arguments. The step is even, so that pairs stay together.
local function in_steps(list, call)
  for first = 1, #list, 2000 do call(first, math.min(first + 1999, #list)) end
end

local function call_with(command, key, list)
  in_steps(list, function(first, last) redis.call(command, key, unpack(list, first, last)) end)
end

local function values_of(hash, list)
  local values = {}
  in_steps(list, function(first, last)
    local found = redis.call('HMGET', hash, unpack(list, first, last))
    for i = first, last do values[i] = found[i - first + 1] end
  end)
  return values
end

-- Compaction keeps a key's last record and not its newest, so a stale send is followed by another.
local function list_tombstone_again(name, version)
  local token = '-' .. version .. ':' .. redis.call('HINCRBY', head, 'resends', 1)
  redis.call('HSET', unsent, name, token)
end

