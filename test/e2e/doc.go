// Package e2e tests the built regent binary against real Redis servers. The tests check outcomes; how
// fast they come is the business of test/bench.
package e2e
