package config

import (
	"fmt"

	"regent/internal/inputfile"
)

// DefaultAddr is where a node with no settings serves HTTP.
const DefaultAddr = "127.0.0.1:27379"

// Token returns the token for the nodes, from the file if one is named, or "" if there is none. It also reads the
// variables that a node reads, so that commands work in a node's own environment.
func Token(file string, environ []string) (string, error) {
	return firstToken(file, environ, "REGENT_TOKEN", "REGENT_ADMIN_TOKEN", "REGENT_SECRET")
}

func firstToken(file string, environ []string, variables ...string) (string, error) {
	if file != "" {
		return firstSecret(inputfile.Secrets(file))
	}
	for _, name := range variables {
		if value := Getenv(environ, name); value != "" {
			token, err := parseToken(value)
			if err != nil {
				return "", fmt.Errorf("%s: %w", name, err)
			}
			return token, nil
		}
		if path := Getenv(environ, name+"_FILE"); path != "" {
			return firstSecret(inputfile.Secrets(path))
		}
	}
	return "", nil
}

func parseToken(text string) (string, error) { return firstSecret(inputfile.SecretsIn(text)) }

// firstSecret picks one of the secrets that overlap during a rotation.
func firstSecret(secrets []string, err error) (string, error) {
	if err != nil {
		return "", err
	}
	return secrets[0], nil
}
