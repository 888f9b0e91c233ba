// Package lab runs real Redis servers, Sentinels and Regent nodes as processes for Regent's own tests,
// and injects faults into them.
//
// It is not part of Regent's public API and may change in any release. It stands outside internal/
// only so that it sits with the tests that it serves. It imports nothing of Regent but the wire types
// in coordinator/api, so the tests of any other package can use it.
//
// Whatever is started for a test ends with that test, and its log is shown if the test failed. A
// function that cannot do its job fails the test, so call it from the test's own goroutine unless its
// comment says otherwise. Two environment variables help with a failure:
//
//	LAB_KEEP=DIR   copies the logs of each failed test into DIR
//	LAB_TAIL=N     shows the last N lines of each log, and not 40
package lab
