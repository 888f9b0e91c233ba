# A producer on Sidekiq, and the file that the sidekiq command loads. worker_test.go describes both.
require "sidekiq"

# Debian pairs this Sidekiq with a redis-rb that warns of it at each job. The tests take any line in a log for trouble.
Redis.silence_deprecations = true
Redis.sadd_returns_boolean = false

# The sidekiq command leaves the words that are not its options in ARGV.
group, password, *addrs = ARGV
sentinels = addrs.map { |addr| addr.split(":") }.map { |host, port| { host: host, port: port.to_i, password: password } }
redis = addrs[0].start_with?("redis://") ? { url: addrs[0] } : { url: "redis://#{group}", sentinels: sentinels, role: :master }
Sidekiq.configure_server { |config| config.redis = redis }
Sidekiq.configure_client { |config| config.redis = redis }

class Record
  include Sidekiq::Worker

  def perform(job)
    File.write(ENV.fetch("DONE"), "#{job} #{Time.now.to_f}\n", mode: "a")
  end
end

if Sidekiq.server?
  Sidekiq.options[:queues] = [ENV.fetch("QUEUE")]
  return
end

answers = IO.new(3, "w").tap { |io| io.sync = true }
$stdin.each_line do |line|
  verb, queue, job = line.split
  Record.set(queue: queue).perform_async(job) if verb == "enqueue"
  answers.puts "ok #{Sidekiq::VERSION if verb == "version"}"
rescue StandardError => error
  answers.puts error.inspect.dump
end
