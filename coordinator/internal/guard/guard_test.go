package guard

import (
	"crypto/tls"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"regent/internal/inputfile"
	"regent/test/lab"
)

func TestWhoMayDoWhat(t *testing.T) {
	tokens := []string{"", "adm", "cli", "ad", "admm"}
	for _, c := range []struct{ name, admin, client, admins, readers string }{
		{"no secret", "", "", "11111", "11111"},
		{"admin token", "adm", "", "01000", "11111"},
		{"client password", "", "cli", "00100", "00100"},
		{"both", "adm", "cli", "01000", "01100"},
		{"several lines", "\ufeffadm\r\n\n  admm \n", "", "01001", "11111"},
	} {
		g, err := New(Secret{Value: c.admin}, Secret{Value: c.client})
		if err != nil {
			t.Fatal(err)
		}
		for i, token := range tokens {
			if g.IsAdmin(token) != (c.admins[i] == '1') || g.IsReader(token) != (c.readers[i] == '1') {
				t.Errorf("%s: token %q is admin %t, reader %t", c.name, token, g.IsAdmin(token), g.IsReader(token))
			}
		}
		if g.NeedsAdmin() == g.IsAdmin("") || g.NeedsPassword() == g.IsReader("") {
			t.Errorf("%s: NeedsAdmin %t, NeedsPassword %t", c.name, g.NeedsAdmin(), g.NeedsPassword())
		}
	}
}

func TestPasswordOfASentinelFileWorksAsItIs(t *testing.T) {
	for _, password := range []string{"#abc", " a b "} {
		if g, err := New(Secret{}, Secret{Value: password}); err != nil || !g.IsReader(password) || g.IsReader(" ") {
			t.Errorf("%q: %v", password, err)
		}
	}
}

func TestUnusableSecretsStopTheStart(t *testing.T) {
	dir := t.TempDir()
	for want, secret := range map[string]Secret{
		"no such file":  {File: filepath.Join(dir, "absent")},
		"is empty":      {File: lab.Replace(t, filepath.Join(dir, "empty"), " \n")},
		"too large":     {File: lab.Replace(t, filepath.Join(dir, "large"), strings.Repeat("x", inputfile.MaxSecretBytes+1))},
		"only comments": {File: lab.Replace(t, filepath.Join(dir, "comments"), "#hunter2\n")},
		"directory":     {File: dir},
		"white space":   {Value: " "},
		"keep one":      {Value: "hunter2", File: dir},
	} {
		if _, err := New(Secret{}, secret); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestTokenFileRotatesAndNeverOpensTheDoor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		file := lab.Replace(t, filepath.Join(t.TempDir(), "token"), "old\n")
		g, err := New(Secret{File: file}, Secret{})
		if err != nil {
			t.Fatal(err)
		}
		expect := func(when string, old, fresh bool) {
			time.Sleep(inputfile.ReloadEvery)
			if g.IsAdmin("old") != old || g.IsAdmin("new") != fresh || g.IsAdmin("") {
				t.Errorf("%s: old %t, new %t, none %t", when, g.IsAdmin("old"), g.IsAdmin("new"), g.IsAdmin(""))
			}
		}
		expect("at first", true, false)
		lab.Replace(t, file, "new\nold\n")
		expect("with both", true, true)
		lab.Replace(t, file, "new\n")
		expect("rotated", false, true)
		lab.Replace(t, file, "")
		expect("emptied", false, true)
		for _, bad := range []string{"# old\n", "\x00\x00\x00", strings.Repeat("old\n", inputfile.MaxSecretBytes)} {
			lab.Replace(t, file, bad)
			expect("gone bad", false, true)
			if first, _, _ := strings.Cut(bad, "\n"); g.IsAdmin(first) {
				t.Errorf("%q has become a token", first)
			}
		}
		if err := os.Remove(file); err != nil {
			t.Fatal(err)
		}
		expect("removed", false, true)
		lab.Replace(t, file, "old")
		expect("written again", true, false)
	})
}

func TestServerTLSReloads(t *testing.T) {
	t.Parallel()
	ca, clients, nextClients := lab.NewCA(t), lab.NewCA(t), lab.NewCA(t)
	served, next := ca.Issue("first"), ca.Issue("second")
	config, err := inputfile.ServerTLS(served.CertFile, served.KeyFile, clients.File)
	if err != nil {
		t.Fatal(err)
	}
	l, err := tls.Listen("tcp", "127.0.0.1:0", config)
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			_, _ = conn.Write([]byte("x"))
			conn.Close()
		}
	}()
	shows := func(name string, present ...lab.Certificate) func() error {
		return func() error {
			conn, err := tls.Dial("tcp", l.Addr().String(), ca.ClientConfig(present...))
			if err != nil {
				return err
			}
			defer conn.Close()
			if got := conn.ConnectionState().PeerCertificates[0].Subject.CommonName; got != name {
				return fmt.Errorf("the server shows %q", got)
			}
			_, err = io.ReadFull(conn, make([]byte, 1))
			return err
		}
	}
	client, nextClient := clients.Issue("client"), nextClients.Issue("client")
	if shows("first")() == nil || shows("first", nextClient)() == nil {
		t.Error("a client without a trusted certificate got in")
	}
	lab.ReplaceWith(t, served.CertFile, next.CertFile)
	lab.Consistently(t, 2*inputfile.ReloadEvery, "the old pair while the key does not fit", shows("first", client))
	lab.ReplaceWith(t, served.KeyFile, next.KeyFile)
	lab.Eventually(t, "the new pair", shows("second", client))
	lab.ReplaceWith(t, clients.File, nextClients.File)
	lab.Eventually(t, "the new client CA", shows("second", nextClient))
	if shows("second", client)() == nil {
		t.Error("the old client CA is still trusted")
	}
}

func TestServerTLSRefusesHalfASetting(t *testing.T) {
	c := lab.NewCA(t).Issue("server")
	for want, files := range map[string][3]string{
		"both a certificate": {"", "", c.CertFile},
		"loading the cert":   {c.KeyFile, c.CertFile, ""},
		"no PEM certificate": {c.CertFile, c.KeyFile, c.KeyFile},
	} {
		if _, err := inputfile.ServerTLS(files[0], files[1], files[2]); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestSecretInAPipeIsReadOnce(t *testing.T) {
	secret := Secret{File: filepath.Join(t.TempDir(), "pipe")}
	if err := syscall.Mkfifo(secret.File, 0o600); err != nil {
		t.Fatal(err)
	}
	go func() { _ = os.WriteFile(secret.File, []byte("piped\n"), 0) }()
	for range 2 {
		if text, err := secret.Read(); text != "piped" {
			t.Fatalf("got %q, %v", text, err)
		}
	}
}

func TestSecretsThatEarnAWarning(t *testing.T) {
	long := strings.Repeat("x", MinLength)
	for text, want := range map[string]struct{ short, reinterpreted bool }{
		"\ufeff\n " + long + "\r\n# ops\n": {},
		long + "\n" + long[1:]:             {short: true},
		"# ops\n" + long:                   {reinterpreted: true},
		"\xff\xfea\x00":                    {true, true},
	} {
		s := Secret{File: lab.Replace(t, filepath.Join(t.TempDir(), "secret"), text)}
		if s.Short() != want.short || s.Reinterpreted() != want.reinterpreted {
			t.Errorf("%q is short: %t, reinterpreted: %t", text, s.Short(), s.Reinterpreted())
		}
	}
}
