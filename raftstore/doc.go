// Package raftstore holds Regent's replicated state: the state machine that Raft drives, and the stored
// form of its log entries, snapshots, backups and data directory. It opens no socket.
package raftstore
