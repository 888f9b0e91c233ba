<?php
// An application on php-redis. program_test.go describes the requests that it serves, and worker_test.go the
// worker. The library has only the look-ups, so finding a server, and finding it again, is written here.

[, $group, $password] = $argv;
$addrs = array_slice($argv, 3);

function lookUp(callable $ask): array
{
    global $addrs, $password;
    foreach ($addrs as $addr) {
        [$host, $port] = explode(':', $addr);
        try {
            if ($server = $ask(new RedisSentinel($host, (int) $port, 0, null, 0, 0, $password))) {
                return $server;
            }
        } catch (RedisException $error) {
            error_log("$addr: {$error->getMessage()}");
        }
    }
    throw new RedisException('no Sentinel names a server');
}

function open(string $role): Redis
{
    global $group, $addrs;
    $redis = new Redis();
    if (str_starts_with($addrs[0], 'redis://')) {
        $redis->connect(parse_url($addrs[0], PHP_URL_HOST), parse_url($addrs[0], PHP_URL_PORT));
        return $redis;
    }
    [$host, $port] = lookUp(function (RedisSentinel $sentinel) use ($group, $role) {
        if ($role === 'master') {
            return $sentinel->getMasterAddrByName($group);
        }
        $fit = array_filter($sentinel->slaves($group) ?: [], fn ($replica) => !str_contains($replica['flags'], 's_down'));
        $replica = $fit ? $fit[array_rand($fit)] : null;
        return $replica ? [$replica['ip'], $replica['port']] : false;
    });
    $redis->connect($host, (int) $port);
    if ($redis->role()[0] !== $role) {
        throw new RedisException("$host:$port is no $role");
    }
    return $redis;
}

// Sends a command to the master. The library throws for a lost connection and for some error replies, such
// as READONLY, and returns false for the rest.
function call(string $method, ...$args)
{
    static $redis;
    try {
        $redis ??= open('master');
        $redis->clearLastError();
        $reply = $redis->$method(...$args);
    } catch (RedisException $error) {
        $redis = null;
        throw $error;
    }
    return $redis->getLastError() ? throw new UnexpectedValueException($redis->getLastError()) : $reply;
}

while ($queue = getenv('QUEUE')) {
    try {
        if ($job = call('brPop', [$queue], 30)) {
            file_put_contents(getenv('DONE'), sprintf("%s %.6f\n", $job[1], microtime(true)), FILE_APPEND);
        }
    } catch (RedisException $error) {
        // READONLY is no surprise: the library reconnects to the same address by itself.
        error_log($error->getMessage());
        usleep(100_000);
    } catch (UnexpectedValueException $error) {
        error_log(str_starts_with($error->getMessage(), 'INDOUBT') ? $error->getMessage() : throw $error);
    }
}

$answers = fopen('php://fd/3', 'w');
while ($line = fgets(STDIN)) {
    [$verb, $key, $member] = explode(' ', trim($line));
    try {
        $result = match ($verb) {
            'write' => call('sAdd', $key, $member),
            'push' => call('rPush', $key, $member) ? call('lIndex', $key, -1) : null,
            'enqueue' => call('lPush', $key, $member),
            // A connection that was kept would stay with its replica through a promotion.
            'read' => open('slave')->sIsMember($key, $member) ?: throw new LogicException('the replica lacks the member'),
            'reopen' => null,
            'version' => phpversion('redis'),
        };
        fwrite($answers, "ok $result\n");
    } catch (Exception $error) {
        fwrite($answers, json_encode($error->getMessage()) . "\n");
    }
}
