package httpapi

import (
	"embed"
	"net/http"
	"path"
	"strings"
)

//go:embed openapi.yaml page
var assets embed.FS

// pagePolicy allows nothing inline and nothing from elsewhere. Trusted Types with no policy make the
// browser refuse every way of turning text into markup.
const pagePolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// assetTypes is fixed here because package mime goes by the machine's own tables.
var assetTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".svg":  "image/svg+xml",
	".yaml": "application/yaml",
}

func serveAsset(c *call) error {
	name := strings.TrimPrefix(c.r.URL.Path, "/")
	if name == "" {
		name = "page/index.html"
	}
	data, err := assets.ReadFile(name)
	if err != nil {
		return noRoute(c)
	}
	c.w.Header().Set("Content-Security-Policy", pagePolicy)
	c.w.Header().Set("Referrer-Policy", "same-origin")
	c.send(http.StatusOK, assetTypes[path.Ext(name)], data)
	return nil
}
