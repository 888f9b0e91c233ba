// Package failover makes Regent's decisions. Committed state, observations and the time go in; a
// diagnosis and the next steps come out. It opens no socket, reads no clock and starts no goroutine.
package failover
