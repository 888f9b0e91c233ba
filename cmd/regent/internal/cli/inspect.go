package cli

import (
	"context"
	"reflect"
	"slices"
	"time"

	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"

	"regent/cmd/regent/internal/config"
	"regent/coordinator"
	"regent/coordinator/api"
)

func (a *app) doctorCommand() (cmd *cobra.Command) {
	var server string
	var secrets secretFlags
	audit := func(ctx context.Context, c *api.Client, group string) (none api.DoctorReport, _ error) {
		if !cmd.Flags().Changed("redis") {
			if access, err := config.Patch(cmd.Flags()); err != nil || !reflect.ValueOf(access).IsZero() || secrets != (secretFlags{}) {
				return none, usagef("the flags for reaching Redis go with --redis; a watched group is audited with its own settings")
			}
			return c.Doctor(ctx, group)
		}
		if group != "" {
			return none, usagef("give either a group or --redis")
		}
		addr, err := config.ParseAddr(server)
		if err != nil {
			return none, usagef("--redis: %w", err)
		}
		access, err := a.patch(cmd, secrets, a.getenv("REGENT_REDIS_PASSWORD"))
		if err != nil {
			return none, err
		}
		// go-redis would report each failed dial ahead of the audit's own message.
		logging.Disable()
		return coordinator.AuditRedis(ctx, addr, access)
	}
	cmd = a.remoteCommand("doctor [GROUP]", "Audit the configuration for what will hurt on a bad day", func(ctx context.Context, c *api.Client, args []string) error {
		report, err := audit(ctx, c, optional(args))
		if err != nil {
			return err
		}
		report.Findings, report.Unchecked = orEmpty(report.Findings), orEmpty(report.Unchecked)
		a.show(report, func() { a.out.Doctor(report) })
		if slices.ContainsFunc(report.Findings, func(f api.Finding) bool { return f.Severity != api.SeverityNote }) {
			return errReported
		}
		return nil
	})
	cmd.Long = `Audit one group or all of them. It only reads. Each finding says what will go
wrong, and gives the command that fixes it. The exit status is 1 on a warning
or worse.

--redis audits a server that Regent does not watch, and needs no cluster. Its
password comes from REGENT_REDIS_PASSWORD, --password-stdin or --password-file.`
	cmd.Flags().StringVar(&server, "redis", "", "audit the server at `HOST:PORT` from this machine")
	config.AddAccessFlags(cmd.Flags())
	secrets.addTo(cmd)
	return cmd
}

func (a *app) verifyCommand() (cmd *cobra.Command) {
	var req api.VerifyRequest
	cmd = a.remoteCommand("verify GROUP", "Compare the master's data with its replicas'", func(ctx context.Context, c *api.Client, args []string) error {
		if req.Sample < 0 || req.Rate < 0 || req.TTLTolerance < 0 {
			return usagef("--sample, --rate and --ttl-tolerance cannot be negative")
		}
		if cmd.Flags().Changed("rate") && req.Rate == 0 {
			req.Rate = -1
		}
		ctx, stop := interruptible(ctx)
		defer stop()
		report, err := c.Verify(ctx, args[0], req, func(p api.VerifyProgress) { a.diag.Progress(p.Done, p.Total, "keys") })
		a.diag.ClearProgress()
		if err != nil {
			return err
		}
		a.show(report, func() { a.out.Verification(report) })
		// A replica that could not be compared is no evidence of sound data. Hot keys are no fault.
		if report.DifferenceCount > 0 || slices.ContainsFunc(report.Unchecked, func(u api.Unchecked) bool { return u.Check != api.UncheckedKeys }) {
			return errReported
		}
		return nil
	})
	cmd.Long = `Compare keys, types, values and expiry times in every database. It only reads,
and is safe under live writes. The exit status is 1 on a difference, or if a
replica could not be compared.`
	cmd.Flags().Int64Var(&req.Sample, "sample", 0, "compare at most `N` keys in each database")
	cmd.Flags().StringVar(&req.Match, "match", "", "compare only the keys that fit this `GLOB`")
	cmd.Flags().IntVar(&req.Rate, "rate", 0, "compare at most `N` keys a second, or 0 for no limit (default 10000)")
	cmd.Flags().DurationVar((*time.Duration)(&req.TTLTolerance), "ttl-tolerance", 0, "let expiry times differ by this `DURATION` (default 2s)")
	return cmd
}
