# An application on redis-rb. program_test.go describes the requests that it serves, and worker_test.go the worker.
require "redis"

group, password, *addrs = ARGV
sentinels = addrs.map { |addr| addr.split(":") }.map { |host, port| { host: host, port: port.to_i, password: password } }
connect = ->(role) { Redis.new(url: "redis://#{group}", sentinels: sentinels, role: role) }
master = addrs[0].start_with?("redis://") ? Redis.new(url: addrs[0]) : connect.(:master)
replica = connect.(:slave)

if (queue = ENV["QUEUE"])
  loop do
    job = master.blmove(queue, "#{queue}:taken", "RIGHT", "LEFT")
    File.write(ENV.fetch("DONE"), "#{job} #{Time.now.to_f}\n", mode: "a")
  rescue Redis::BaseConnectionError, Errno::ECONNRESET => error
    warn error.inspect
    sleep 0.1
  rescue Redis::CommandError => error
    raise unless error.message.start_with?("INDOUBT")
    warn error.inspect
  end
end

answers = IO.new(3, "w").tap { |io| io.sync = true }
$stdin.each_line do |line|
  verb, key, member = line.split
  case verb
  when "write" then master.sadd?(key, member)
  when "push"
    master.rpush(key, member)
    next answers.puts("ok #{master.lindex(key, -1)}")
  when "enqueue" then master.lpush(key, member)
  when "read" then replica.sismember(key, member) or raise "the replica lacks the member"
  when "reopen"
    replica.close
    replica = connect.(:slave)
  when "version" then next answers.puts("ok #{Redis::VERSION}")
  end
  answers.puts "ok"
rescue StandardError => error
  answers.puts error.inspect.dump
end
