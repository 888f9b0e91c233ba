// Package clients runs unmodified Sentinel clients against Regent. Its tests have the build tag clients;
// make test-clients installs what they need and runs them.
package clients
