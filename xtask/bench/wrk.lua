-- Arguments: a file with the expected body, or "-"; a file with a body to post, or "-"; and the
-- number of routes to spread over. Each hook is defined only when needed, as it slows wrk down.

local threads = {}

local function content(path)
  local file = assert(io.open(path, "rb"))
  local bytes = file:read("*a")
  file:close()
  return bytes
end

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  wrong = 0
  if args[1] ~= "-" then
    local expected = content(args[1])
    response = function(_, _, body)
      if body ~= expected then wrong = wrong + 1 end
    end
  end
  if args[2] ~= "-" then
    wrk.method, wrk.body = "POST", content(args[2])
    wrk.headers["Content-Type"] = "application/octet-stream"
  end
  local routes, requests, turn = tonumber(args[3]), {}, 0
  if routes > 1 then
    for route = 1, routes do
      requests[route] = wrk.format(nil, "/r" .. (route - 1) .. "/world")
    end
    request = function()
      turn = turn % routes + 1
      return requests[turn]
    end
  end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print("result", summary.requests, summary.duration, failed + threads[1]:get("wrong"),
    latency:percentile(50), latency:percentile(99))
end
