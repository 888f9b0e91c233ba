// Package redisinfo reads what a Redis server says about itself, for reports that people read.
package redisinfo

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"regent/raftstore"
)

// Info is a reply to INFO, by field.
type Info map[string]string

// Parse splits a reply to INFO.
func Parse(text string) Info {
	info := Info{}
	for line := range strings.Lines(text) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			info[name] = value
		}
	}
	return info
}

// Int returns a numeric field, or 0 if there is none.
func (i Info) Int(name string) int64 {
	n, _ := strconv.ParseInt(i[name], 10, 64)
	return n
}

// Sub splits a field of the form a=1,b=2.
func (i Info) Sub(name string) Info {
	sub := Info{}
	for part := range strings.SplitSeq(i[name], ",") {
		if key, value, ok := strings.Cut(part, "="); ok {
			sub[key] = value
		}
	}
	return sub
}

// Version splits a field such as 7.0.15 into its numbers.
func (i Info) Version(name string) []int {
	numbers := make([]int, 3)
	for n, part := range strings.SplitN(i[name], ".", len(numbers)) {
		numbers[n], _ = strconv.Atoi(part)
	}
	return numbers
}

// AtLeast reports whether the server is, or stands in for, that release of Redis or a later one.
func (i Info) AtLeast(major, minor int) bool {
	return slices.Compare(i.Version("redis_version"), []int{major, minor, 0}) >= 0
}

// Sample is a server's INFO and when it was taken.
type Sample struct {
	Info
	// At is the middle of the round trip on this machine's clock, and Blur is half its length.
	At   time.Time
	Blur time.Duration
}

// Take reads the default sections of INFO.
func Take(ctx context.Context, client *redis.Client) (Sample, error) {
	sent := time.Now()
	text, err := client.Info(ctx).Result()
	blur := time.Since(sent) / 2
	return Sample{Info: Parse(text), At: sent.Add(blur), Blur: blur}, err
}

// Skew returns how far a's clock is ahead of b's, and the most by which that may be wrong. It reports
// false if either server keeps its time to itself.
func Skew(a, b Sample) (skew, blur time.Duration, ok bool) {
	timeA, timeB := a.Int("server_time_usec"), b.Int("server_time_usec")
	if timeA == 0 || timeB == 0 {
		return 0, 0, false
	}
	return time.Duration(timeA-timeB)*time.Microsecond - a.At.Sub(b.At), a.Blur + b.Blur, true
}

// Redact takes the secrets out of a server's error message: Redis repeats the name and the arguments
// of a command that it does not know.
func Redact(message string, access raftstore.Access) string {
	message, _, _ = strings.Cut(message, ", with args beginning with")
	for usual, renamed := range access.Renames {
		for _, quote := range []string{"'", "`"} {
			for _, name := range []string{renamed, strings.ToLower(renamed)} {
				message = strings.ReplaceAll(message, quote+name+quote, quote+usual+quote)
				message = strings.ReplaceAll(message, quote+name+"|", quote+usual+"|")
			}
		}
		message = strings.ReplaceAll(message, "Try "+strings.ToUpper(renamed)+" HELP", "Try "+usual+" HELP")
	}
	return message
}
