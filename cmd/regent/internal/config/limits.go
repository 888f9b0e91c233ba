package config

// The limits on a configuration, with all that it includes. Parsed text takes far more memory than its
// bytes, so the size alone bounds little.
const (
	maxFileBytes = 16 << 20
	// maxValueBytes bounds a line of a sentinel.conf, and a value in YAML.
	maxValueBytes = 64 << 10
	// maxItems bounds the words of a sentinel.conf, and the keys and values in YAML, aliases expanded.
	maxItems     = 500_000
	maxListItems = 1024
	// maxSections bounds the groups, and the hooks.
	maxSections = 10_000
	maxNotes    = 1000

	maxIncludes     = 10_000
	maxIncludeDepth = 16
	// maxGlobEntries bounds the directory entries that the patterns of includes look at.
	maxGlobEntries = 100_000
)

// overLimitAdvice ends the message for a configuration that is over a limit.
const overLimitAdvice = "check the path, or add the groups with `regent group add`"
