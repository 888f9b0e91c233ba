//go:build deploy

package deploy

import (
	"debug/elf"
	"debug/macho"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"regent/test/lab"
)

// installDeb runs in a mount namespace of its own, over throwaway copies of the system's directories, so
// the package is really installed and the machine is left as it was. $1 is the package.
const installDeb = `
for dir in etc usr var; do
	mkdir -p "layers/$dir" "layers/$dir.work"
	mount -t overlay overlay -o "lowerdir=/$dir,upperdir=$PWD/layers/$dir,workdir=$PWD/layers/$dir.work" "/$dir"
done
# Hide the machine's own systemd from the package's scripts.
mount -t tmpfs tmpfs /run
dpkg --install "$1"
cd /
for unit in regent.service regent-gateway.service; do
	systemd-analyze verify --man=no $unit 2>&1 | { ! grep regent; }
	systemd-analyze security --offline=yes --threshold=20 $unit | tail -1
	test "$(systemctl --root=/ is-enabled $unit)" = disabled
done
stat -c '%n %a %U:%G' /etc/regent
runuser -u regent -- /usr/bin/regent config check --config /etc/regent/regent.yaml --data-dir /var/lib/regent
runuser -u regent -- /usr/bin/regent config check /etc/regent/gateway.yaml
/usr/bin/regent version
/usr/bin/regent demo --once
echo '# edited' | tee -a /etc/regent/regent.yaml /etc/regent/gateway.yaml
dpkg --install "$1"
grep -q '# edited' /etc/regent/regent.yaml
grep -q '# edited' /etc/regent/gateway.yaml
dpkg --remove regent
test ! -e /usr/bin/regent
`

func TestDist(t *testing.T) {
	t.Parallel()
	out := t.TempDir()
	run(t, lab.Root(t), nil, "nice", "make", "dist", "VERSION=1.2.3-rc1", "TARGETS=darwin/arm64 linux/"+runtime.GOARCH, "OUT="+out)
	run(t, out, nil, "sha256sum", "--check", "SHA256SUMS")

	name := "regent_1.2.3-rc1_linux_" + runtime.GOARCH
	run(t, out, nil, "tar", "-xzf", name+".tar.gz")
	binary, err := elf.Open(filepath.Join(out, name, "regent"))
	check(t, err)
	defer binary.Close()
	if binary.Section(".interp") != nil {
		t.Error("the binary is not static")
	}

	run(t, out, nil, "tar", "-xzf", "regent_1.2.3-rc1_darwin_arm64.tar.gz")
	mac, err := macho.Open(filepath.Join(out, "regent_1.2.3-rc1_darwin_arm64", "regent"))
	check(t, err)
	defer mac.Close()
	if mac.Cpu != macho.CpuArm64 {
		t.Errorf("the binary for macOS is for %s", mac.Cpu)
	}

	users, err := os.ReadFile("/etc/passwd")
	check(t, err)
	deb := filepath.Join(out, "regent_1.2.3-rc1_"+runtime.GOARCH+".deb")
	log := run(t, t.TempDir(), nil, "unshare", "--mount", "--propagation", "private", "bash", "-euxo", "pipefail", "-c", installDeb, "-", deb)
	wantAll(t, log, "(1.2.3~rc1)", "/etc/regent 750 root:regent", "regent 1.2.3-rc1", "valid: a gateway")
	if now, err := os.ReadFile("/etc/passwd"); err != nil || string(now) != string(users) {
		t.Errorf("the package changed the machine's own users (%v)", err)
	}
	t.Log(regexp.MustCompile(`Overall exposure.*`).FindAllString(log, -1))
}

func TestGoInstallFromAClone(t *testing.T) {
	t.Parallel()
	clone, bin := filepath.Join(t.TempDir(), "regent"), t.TempDir()
	run(t, "", nil, "git", "clone", "--quiet", lab.Root(t), clone)
	run(t, clone, []string{"GOBIN=" + bin}, "go", "install", "./cmd/regent")
	run(t, "", nil, "rm", "-rf", clone)
	run(t, bin, nil, filepath.Join(bin, "regent"), "demo", "--once")
}

func TestSystemdUnitGivesValidFlags(t *testing.T) {
	t.Parallel()
	command := regexp.MustCompile(`(?m)^ExecStart=/usr/bin/regent (.*)`).FindStringSubmatch(read(t, "systemd/regent.service"))
	settings := checkServe(t, strings.Fields(command[1]), nil, map[string]string{"/etc/regent/regent.yaml": read(t, "regent.yaml")})
	wantAll(t, settings, "/var/lib/regent")
}
