package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// includer gathers the directives of a file and of those that it includes.
type includer struct {
	read func(path string) (string, error)
	// dir is what relative paths start from: the last `dir`, or else the first file's directory.
	dir        string
	open       []string
	directives []directive
	// These count toward their limits.
	files, words, entries int
}

func (in *includer) gather(path, text string) error {
	in.open = append(in.open, absolute(kindFile, "", path))
	defer func() { in.open = in.open[:len(in.open)-1] }()
	return eachDirective(path, text, func(d directive) error {
		if in.words += 1 + len(d.args); in.words > maxItems {
			return d.at.errorf("the configuration has over %d words; %s", maxItems, overLimitAdvice)
		}
		if d.name != "include" && d.name != "dir" {
			in.directives = append(in.directives, d)
			return nil
		}
		if err := d.want("PATH"); err != nil {
			return err
		}
		target := absolute(kindFile, in.dir, d.args[0])
		switch {
		case len(target) > maxPathBytes:
			return d.at.errorf("this path is over %d bytes long; check it, and the `dir` that it starts from", maxPathBytes)
		case d.name == "dir":
			in.dir = cmp.Or(target, in.dir)
			return nil
		}
		return in.include(d.at, target, d.args[0])
	})
}

const (
	wildcards    = "*?["
	maxPathBytes = 4096
)

func (in *includer) include(at place, target, written string) (err error) {
	paths := []string{target}
	if strings.ContainsAny(written, wildcards) {
		if paths, err = in.glob(target); err != nil {
			return at.errorf("%w", err)
		}
	}
	for _, path := range paths {
		if slices.Contains(in.open, path) {
			return at.errorf("%s includes itself; remove this line", path)
		}
		if in.files++; in.files > maxIncludes || len(in.open) > maxIncludeDepth {
			return at.errorf("includes are nested over %d deep or name over %d files; look for a loop", maxIncludeDepth, maxIncludes)
		}
		text, err := in.read(path)
		if err != nil {
			return at.errorf("%w", err)
		}
		if err := in.gather(path, text); err != nil {
			return err
		}
	}
	return nil
}

// glob returns the files that an absolute pattern matches for Redis. filepath.Glob has no bound, and unlike
// the C library it matches hidden names, such as an editor's swap file or a mounted ConfigMap's ..data.
func (in *includer) glob(pattern string) ([]string, error) {
	paths := []string{"/"}
	for part := range strings.SplitSeq(strings.ReplaceAll(pattern, "[!", "[^"), "/") {
		if _, err := filepath.Match(part, ""); err != nil {
			return nil, errors.New("the pattern of this include is malformed; check its brackets")
		}
		var next []string
		for _, dir := range paths {
			names := []string{part}
			if in.entries++; strings.ContainsAny(part, wildcards) {
				names = in.matches(dir, part)
			}
			if in.entries > maxGlobEntries {
				return nil, fmt.Errorf("the patterns of the includes cover over %d names; name the files more closely", maxGlobEntries)
			}
			for _, name := range names {
				next = append(next, filepath.Join(dir, name))
			}
		}
		paths = next
	}
	return slices.DeleteFunc(paths, func(path string) bool {
		info, err := os.Stat(path)
		return err != nil || info.IsDir()
	}), nil
}

// matches returns nothing for what is no readable directory.
func (in *includer) matches(dir, pattern string) []string {
	// The dot keeps a pipe from being opened, which would wait for a writer.
	file, err := os.Open(dir + "/.")
	if err != nil {
		return nil
	}
	defer file.Close()
	names, _ := file.Readdirnames(maxGlobEntries + 1)
	in.entries += len(names)
	slices.Sort(names)
	return slices.DeleteFunc(names, func(name string) bool {
		matched, _ := filepath.Match(pattern, name)
		return !matched || name[0] == '.' && pattern[0] != '.'
	})
}
