package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"regent/cmd/regent/internal/config"
	"regent/cmd/regent/internal/display"
	"regent/coordinator/api"
	"regent/internal/inputfile"
)

// remoteFlags say how to reach the cluster.
type remoteFlags struct {
	addr, tokenFile           string
	caFile, certFile, keyFile string
	timeout                   time.Duration
}

// remoteCommand is command for one that talks to a cluster.
func (a *app) remoteCommand(use, short string, run func(context.Context, *api.Client, []string) error) *cobra.Command {
	cmd := command(use, short, func(cmd *cobra.Command, args []string) error {
		client, err := a.client()
		if err != nil {
			return err
		}
		return run(cmd.Context(), client, args)
	})
	// As persistent flags, these come after the command's own in its help.
	flags := cmd.PersistentFlags()
	flags.SortFlags, cmd.Flags().SortFlags = false, false
	flags.StringVar(&a.remote.addr, "addr", "", "the nodes' HTTP addresses, a `LIST` tried in turn (or REGENT_ADDR; default "+config.DefaultAddr+")")
	flags.StringVar(&a.remote.tokenFile, "token-file", "", "`FILE` that holds the token (or REGENT_TOKEN, or REGENT_SECRET)")
	flags.StringVar(&a.remote.caFile, "ca-file", "", "`FILE` with the CA of nodes that serve https (or REGENT_CA_FILE)")
	flags.StringVar(&a.remote.certFile, "cert-file", "", "`FILE` with a certificate to show to the nodes (or REGENT_CERT_FILE)")
	flags.StringVar(&a.remote.keyFile, "key-file", "", "`FILE` with its key (or REGENT_KEY_FILE)")
	flags.DurationVar(&a.remote.timeout, "timeout", 3*time.Second, "try the next node after this `DURATION` of silence")
	cmd.ValidArgsFunction = a.completeFromCluster(strings.Fields(use)[1:])
	return cmd
}

func (a *app) client() (*api.Client, error) {
	if a.remote.timeout <= 0 {
		return nil, usagef("--timeout must be positive")
	}
	token, err := config.Token(a.remote.tokenFile, a.Environ)
	if err != nil {
		return nil, err
	}
	secure, err := a.clientTLS()
	if err != nil {
		return nil, err
	}
	addrs := strings.FieldsFunc(cmp.Or(a.remote.addr, a.getenv("REGENT_ADDR"), config.DefaultAddr), func(r rune) bool { return r == ',' || r == ' ' })
	client, err := api.NewClient(api.ClientConfig{Addrs: addrs, Token: token, TLS: secure, Timeout: a.remote.timeout})
	if err != nil {
		return nil, usageError{err}
	}
	return client, nil
}

func (a *app) clientTLS() (*tls.Config, error) {
	ca := cmp.Or(a.remote.caFile, a.getenv("REGENT_CA_FILE"))
	cert, key := cmp.Or(a.remote.certFile, a.getenv("REGENT_CERT_FILE")), cmp.Or(a.remote.keyFile, a.getenv("REGENT_KEY_FILE"))
	if (cert == "") != (key == "") {
		return nil, usagef("a client certificate needs both --cert-file and --key-file")
	}
	return inputfile.ClientTLS(ca, cert, key)
}

// reachAdvice goes by the words of the failure, which sums up the errors of all the nodes.
func reachAdvice(failure string) string {
	switch {
	case strings.Contains(failure, "tls: failed to verify certificate"):
		return "give the nodes' CA with --ca-file, and use an address that their certificate names"
	case strings.Contains(failure, "tls: certificate required"), strings.Contains(failure, "tls: bad certificate"),
		strings.Contains(failure, "tls: unknown certificate authority"):
		return "give a certificate that the nodes accept with --cert-file and --key-file"
	}
	return "check that `regent serve` is running, and give its HTTP address with --addr or REGENT_ADDR"
}

// completeFromCluster offers the live groups, instances or nodes for the arguments that names describes.
func (a *app) completeFromCluster(names []string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) (words []string, _ cobra.ShellCompDirective) {
		client, err := a.client()
		if err != nil || len(args) >= len(names) {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), time.Second)
		defer cancel()
		// A cluster that does not answer leaves nothing to offer.
		switch strings.Trim(names[len(args)], "[]") {
		case "FILE":
			return nil, cobra.ShellCompDirectiveDefault
		case "GROUP":
			groups, _ := client.Groups(ctx)
			for _, g := range groups {
				words = append(words, g.Name)
			}
		case "HOST:PORT":
			g, _ := client.Group(ctx, args[0])
			for _, in := range g.Instances {
				words = append(words, in.Addr)
			}
		case "NODE":
			cluster, _ := client.Cluster(ctx)
			for _, n := range cluster.Nodes {
				words = append(words, n.Name)
			}
		}
		return slices.DeleteFunc(words, func(word string) bool { return string(display.Safe(word)) != word }), cobra.ShellCompDirectiveNoFileComp
	}
}
