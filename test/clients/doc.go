// Package clients runs unmodified Redis clients against Regent's Sentinel port and its gateway. Its tests have the
// build tag clients; make test-clients installs what they need and runs them.
package clients
