package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"regent/cmd/regent/internal/display"
	"regent/coordinator"
	"regent/coordinator/api"
)

// maxBackupBytes only keeps a wrong path from filling memory. The node has the real limit.
const maxBackupBytes = 1 << 30

func (a *app) clusterCommand() *cobra.Command {
	members := a.remoteCommand("members", "List the nodes", func(ctx context.Context, c *api.Client, _ []string) error {
		cluster, err := c.Cluster(ctx)
		if err == nil {
			a.show(cluster, func() { a.out.Members(cluster) })
		}
		return err
	})
	remove := a.remoteCommand("remove NODE", "Take a node out, unless that would break the quorum", func(ctx context.Context, c *api.Client, args []string) error {
		err := c.RemoveNode(ctx, args[0])
		if err == nil {
			a.show(map[string]string{"removed": args[0]}, func() { a.out.Linef("Removed %s from the cluster.", args[0]) })
		}
		return err
	})
	transfer := a.remoteCommand("transfer [NODE]", "Hand leadership to another node", func(ctx context.Context, c *api.Client, args []string) error {
		cluster, err := c.TransferLeadership(ctx, optional(args))
		if err == nil {
			a.show(cluster, func() { a.out.Linef("The leader is now %s.", cmp.Or(cluster.Leader, "being elected")) })
		}
		return err
	})
	return parentCommand("cluster", "Manage the nodes, back up, restore and recover", members, remove, transfer, a.backupCommand(), a.restoreCommand(), a.recoverCommand())
}

func (a *app) backupCommand() *cobra.Command {
	return a.remoteCommand("backup FILE", "Save the groups and their settings; - writes standard output", func(ctx context.Context, c *api.Client, args []string) error {
		path := args[0]
		if path == "-" && a.out.Columns() > 0 {
			return usagef("a backup holds passwords, and is not written to a terminal; name a file or redirect the output")
		}
		backup, err := c.Backup(ctx)
		if err != nil {
			return err
		}
		if path == "-" {
			_, err := a.out.Write(backup)
			return err
		}
		if err := writePrivate(path, backup); err != nil {
			return err
		}
		a.show(map[string]any{"file": path, "bytes": len(backup)}, func() {
			a.out.Sayf("Saved %s to %s. It holds the groups' Redis passwords, so only you can read it.", display.Size(int64(len(backup))), path)
		})
		return nil
	})
}

// writePrivate replaces a file with one that only its owner can read. A failure leaves the old one whole.
func writePrivate(path string, data []byte) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("cannot write %s: %w", path, cmp.Or(errors.Unwrap(err), err))
		}
	}()
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return errors.New("it is a directory, a link or a device; name a plain file")
	}
	file, err := os.CreateTemp(filepath.Dir(path), ".regent-*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.Write(data)
	if err := cmp.Or(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

func (a *app) restoreCommand() *cobra.Command {
	return a.remoteCommand("restore FILE", "Bring in a backup's groups, paused; - reads standard input", func(ctx context.Context, c *api.Client, args []string) error {
		source := a.Stdin
		if args[0] != "-" {
			file, err := os.Open(args[0])
			if err != nil {
				return fmt.Errorf("reading the backup: %w", err)
			}
			defer file.Close()
			source = file
		}
		backup, err := io.ReadAll(io.LimitReader(source, maxBackupBytes))
		if err != nil {
			return fmt.Errorf("reading the backup: %w", err)
		}
		groups, err := c.Restore(ctx, backup)
		if err == nil {
			a.showRestored("Restored", groups, "Check each")
		}
		return err
	})
}

func (a *app) showRestored(verb string, groups []string, next string) {
	a.show(map[string]any{"groups": orEmpty(groups)}, func() {
		a.out.Sayf("%s %s, paused: %s", verb, display.Count(len(groups), "group"), cmp.Or(strings.Join(groups, ", "), "none"))
		a.out.Sayf("%s with `regent status`, and then `regent group resume GROUP`.", next)
	})
}

func (a *app) recoverCommand() *cobra.Command {
	var dataDir string
	var confirmed bool
	cmd := command("recover", "Make a stopped survivor a cluster of one, the majority being lost", func(*cobra.Command, []string) error {
		if dataDir = cmp.Or(dataDir, a.getenv("REGENT_DATA_DIR")); dataDir == "" {
			return usagef("--data-dir is missing; give the data directory of the stopped survivor")
		}
		if !confirmed {
			return usagef("this drops every other node, and any change that only they held; make sure that they are stopped for good, then add --yes")
		}
		groups, err := coordinator.Recover(dataDir)
		if err == nil {
			a.showRestored("Recovered", groups, "Start this node, and let others join it with empty data directories. Check each group")
		}
		return err
	})
	cmd.Long = `Make one stopped node a cluster of its own, with the groups that it knows,
paused. This works offline, on its data directory. Use it only when a majority
of the nodes is gone for good: if they return with their data, two clusters
manage the same servers.`
	cmd.Flags().StringVar(&dataDir, "data-dir", "", "the survivor's data `DIR` (or REGENT_DATA_DIR)")
	cmd.Flags().BoolVar(&confirmed, "yes", false, "confirm that the other nodes are gone for good")
	return cmd
}
