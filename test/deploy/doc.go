// Package deploy tests the files in deploy/, the release packages and the page, with the programs that
// will read them. Run it with `make test-deploy`, as root.
package deploy
