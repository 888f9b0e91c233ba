package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"regent/cmd/regent/internal/config"
	"regent/coordinator/api"
)

func (a *app) groupCommand() *cobra.Command {
	return parentCommand("group", "Add, list, change, pause and remove groups",
		a.groupAddCommand(), a.groupListCommand(), a.groupShowCommand(), a.groupSetCommand(), a.groupRemoveCommand(),
		a.groupStateCommand("pause", "Keep watching a group, and change nothing in it automatically", (*api.Client).PauseGroup,
			"Paused %s. It is watched and reported, and will not fail over until `regent group resume`."),
		a.groupStateCommand("resume", "Let a paused group fail over again", (*api.Client).ResumeGroup,
			"Resumed %s. It fails over automatically."),
	)
}

// secretFlags are the ways in which a group's secrets reach a command without being arguments.
type secretFlags struct {
	passwordStdin bool
	renamesFrom   string
}

func (f *secretFlags) addTo(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&f.passwordStdin, "password-stdin", false, "read the Redis password from standard input")
	cmd.Flags().StringVar(&f.renamesFrom, "rename-commands-from", "", "take the rename-command lines of this `FILE`, such as a redis.conf")
}

// patch returns the group settings that a command line gives. password stands in if it gives none.
func (a *app) patch(cmd *cobra.Command, secrets secretFlags, password string) (api.SettingsPatch, error) {
	patch, err := config.Patch(cmd.Flags())
	switch {
	case err != nil:
		return patch, err
	case secrets.passwordStdin && patch.PasswordFile != nil:
		return patch, usagef("--password-stdin and --password-file replace each other; keep one")
	case secrets.passwordStdin:
		if password, err = a.readPassword(); err != nil {
			return patch, err
		}
		patch.Password = &password
	case password != "" && patch.PasswordFile == nil:
		patch.Password = &password
	}
	if secrets.renamesFrom != "" {
		patch.RenameCommands, err = config.Renames(secrets.renamesFrom)
	}
	return patch, err
}

func (a *app) readPassword() (string, error) {
	var text string
	var err error
	if file, ok := a.Stdin.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		fmt.Fprint(a.diag, "Redis password: ")
		var typed []byte
		typed, err = term.ReadPassword(int(file.Fd()))
		text = string(typed)
		a.diag.Blank()
	} else {
		text, err = config.ReadText("standard input", a.Stdin)
	}
	// An empty pipe, as from a command that failed, must not wipe the password in force.
	if text = strings.TrimRight(text, "\n"); err == nil && (text == "" || strings.Contains(text, "\n")) {
		err = errors.New("standard input must hold the password on one line; to remove a password, use --no-password")
	}
	return text, err
}

func (a *app) groupAddCommand() (cmd *cobra.Command) {
	var spec api.GroupSpec
	var secrets secretFlags
	cmd = a.remoteCommand("add GROUP HOST:PORT", "Watch a master and its replicas, given any one of them", func(ctx context.Context, c *api.Client, args []string) (err error) {
		if spec.Addr, err = config.ParseAddr(args[1]); err != nil {
			return usageError{err}
		}
		if spec.SettingsPatch, err = a.patch(cmd, secrets, a.getenv("REGENT_REDIS_PASSWORD")); err != nil {
			return err
		}
		if err := spec.Validate(args[0]); err != nil {
			return usageError{err}
		}
		g, created, err := c.AddGroup(ctx, args[0], spec)
		if err != nil {
			return err
		}
		a.show(g, func() {
			if created && g.State == api.StateUnknown {
				a.out.Sayf("Added %s. Its master is not known yet.", g.Name)
			} else if created {
				a.out.Sayf("Added %s, with the master %s. `regent doctor %s` audits its configuration.", g.Name, g.Master, g.Name)
			} else {
				a.out.Linef("%s is already watched, with the master %s. Nothing changed.", g.Name, g.Master)
			}
			a.out.Diagnoses(g)
		})
		return nil
	})
	cmd.Long = `Watch a master and its replicas, given any one of them. Repeating it changes
nothing.

The Redis password comes from --password-file, which each node reads for
itself, or from --password-stdin or REGENT_REDIS_PASSWORD, which store it in
the cluster.`
	cmd.Example = "  regent group add cache 127.0.0.1:6379 --down-after 1s --min-acks 1"
	cmd.ValidArgsFunction = cobra.NoFileCompletions
	cmd.Flags().BoolVar(&spec.Paused, "paused", false, "only watch and report until the group is resumed")
	cmd.Flags().BoolVar(&spec.AllowUnreachable, "allow-unreachable", false, "add the group even if the server does not answer yet")
	config.AddGroupFlags(cmd.Flags())
	secrets.addTo(cmd)
	return cmd
}

func (a *app) groupSetCommand() (cmd *cobra.Command) {
	var secrets secretFlags
	var noPassword bool
	cmd = a.remoteCommand("set GROUP", "Change the settings that are named, and leave the others", func(ctx context.Context, c *api.Client, args []string) error {
		patch, err := a.patch(cmd, secrets, "")
		switch {
		case err != nil:
			return err
		case noPassword && (patch.Password != nil || patch.PasswordFile != nil):
			return usagef("--no-password contradicts giving a password; keep one")
		case noPassword:
			patch.Password, patch.PasswordFile = new(""), new("")
		case reflect.ValueOf(patch).IsZero():
			return usagef("no setting is named; give one, such as --down-after 2s")
		}
		g, err := c.SetGroup(ctx, args[0], patch)
		if err == nil {
			a.showSettings(g)
		}
		return err
	})
	cmd.Example = "  regent group set cache --down-after 2s --fast-failover=false"
	config.AddGroupFlags(cmd.Flags())
	secrets.addTo(cmd)
	cmd.Flags().BoolVar(&noPassword, "no-password", false, "stop sending a password to Redis")
	return cmd
}

func (a *app) showSettings(g api.Group) {
	a.show(g, func() {
		a.out.Linef("Settings of %s:", g.Name)
		a.out.Settings(g)
		a.out.Diagnoses(g)
	})
}

func (a *app) groupShowCommand() *cobra.Command {
	return a.remoteCommand("show GROUP", "Show a group's settings", func(ctx context.Context, c *api.Client, args []string) error {
		g, err := c.Group(ctx, args[0])
		if err == nil {
			a.showSettings(g)
		}
		return err
	})
}

func (a *app) groupListCommand() *cobra.Command {
	return a.remoteCommand("list", "List the groups, one on a line", func(ctx context.Context, c *api.Client, _ []string) error {
		groups, err := c.Groups(ctx)
		if err != nil {
			return err
		}
		a.show(map[string]any{"groups": orEmpty(groups)}, func() {
			if len(groups) == 0 {
				a.out.Linef(noGroups)
			} else {
				a.out.Groups(groups)
			}
		})
		return nil
	})
}

func (a *app) groupRemoveCommand() *cobra.Command {
	return a.remoteCommand("remove GROUP", "Stop watching a group, and leave its servers as they are", func(ctx context.Context, c *api.Client, args []string) error {
		err := c.RemoveGroup(ctx, args[0])
		if err == nil {
			a.show(map[string]string{"removed": args[0]}, func() { a.out.Sayf("Removed %s. Its servers keep running, and nothing fails them over.", args[0]) })
		}
		return err
	})
}

func (a *app) groupStateCommand(verb, short string, change func(*api.Client, context.Context, string) (api.Group, error), done string) *cobra.Command {
	return a.remoteCommand(verb+" GROUP", short, func(ctx context.Context, c *api.Client, args []string) error {
		g, err := change(c, ctx, args[0])
		if err == nil {
			a.show(g, func() {
				a.out.Sayf(done, g.Name)
				if !g.Paused {
					a.out.Diagnoses(g)
				}
			})
		}
		return err
	})
}

func (a *app) instanceCommand() *cobra.Command {
	verb := func(verb, short, done string) *cobra.Command {
		return a.remoteCommand(verb+" GROUP HOST:PORT", short, func(ctx context.Context, c *api.Client, args []string) error {
			addr, err := config.ParseAddr(args[1])
			if err != nil {
				return usageError{err}
			}
			g, err := c.ChangeInstance(ctx, args[0], addr, verb)
			if err == nil {
				a.show(g, func() { a.out.Sayf(done, addr, g.Name) })
			}
			return err
		})
	}
	return parentCommand("instance", "Forget, adopt, drain or undrain one Redis server",
		verb("forget", "Take a server that is gone off the group's record", "Forgot %s. It no longer counts as a member of %s."),
		verb("adopt", "Let a quarantined server be overwritten, and become a replica", "Adopted %s. If it was quarantined, its data will be replaced by that of %s."),
		verb("drain", "Keep a replica from being read from or promoted", "Drained %s. It still replicates %s, and is neither read from nor promoted."),
		verb("undrain", "Put a drained replica back in service", "Undrained %s. It serves %s again once it has caught up."),
	)
}
