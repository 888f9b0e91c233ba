//go:build deploy

package deploy

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"

	"regent/test/lab"
)

var screenshots = flag.String("screenshots", "", "a directory in which to save pictures of the page")

// browser is a tab of a headless Chromium. A script error or a breach of the page's policy fails the test.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func openPage(t *testing.T, node *lab.Node) *browser {
	ctx, stop := chromedp.NewExecAllocator(context.Background(), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.DisableGPU, chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	ctx, _ = chromedp.NewContext(ctx)
	messages, done := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(done)
		for message, err := range messages {
			if err != nil {
				return
			}
			if message.IsException() || (message.Type == "error" && message.Source != "network") {
				t.Errorf("the browser says: %s (%s:%d)", message, message.URL, message.Line+1)
			}
		}
	}()
	t.Cleanup(func() { _ = chromedp.Cancel(ctx); stop(); <-done })
	b := &browser{t, ctx}
	b.look("light", 1280, 1020)
	b.do(chromedp.Navigate("http://" + node.HTTPAddr + "/"))
	return b
}

func (b *browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, lab.Patience)
	defer cancel()
	check(b.t, chromedp.Do(ctx, actions...))
}

func (b *browser) look(scheme string, width, height int64) {
	b.t.Helper()
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	})
	check(b.t, err)
	b.do(chromedp.EmulateViewport(width, height))
}

func (b *browser) keys(keys string) { b.t.Helper(); b.do(chromedp.KeyEvent(keys)) }

// shortcut presses a key whose character the page may suppress, which keys would type regardless.
func (b *browser) shortcut(key string) {
	b.t.Helper()
	_, err := chromedp.Call(b.ctx, input.DispatchKeyEvent, input.DispatchKeyEventParams{Type: input.DispatchKeyEventTypeKeyDown, Key: key, Text: key})
	check(b.t, err)
}

func (b *browser) click(selector string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.CSS(selector + ":not(:disabled)")))
}

// holds waits until a JavaScript expression is true.
func (b *browser) holds(expression string) {
	b.t.Helper()
	lab.Eventually(b.t, expression, func() error {
		ok, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool]("Boolean("+expression+")"))
		if err == nil && !ok {
			text, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string]("document.body.innerText"))
			err = fmt.Errorf("it is false, and the page reads:\n%.3000s", text)
		}
		return err
	})
}

// shows waits until the element is visible and has each of the texts.
func (b *browser) shows(selector string, texts ...string) {
	b.t.Helper()
	element := fmt.Sprintf("document.querySelector(%q)", selector)
	conditions := []string{element + "?.checkVisibility()"}
	for _, text := range texts {
		conditions = append(conditions, fmt.Sprintf("%s.innerText.includes(%q)", element, text))
	}
	b.holds(strings.Join(conditions, " && "))
}

// inEveryLook checks that nothing sticks out sideways, and saves pictures if asked to.
func (b *browser) inEveryLook(name string) {
	b.t.Helper()
	for _, l := range []struct {
		scheme, background string
		width              int64
	}{{"dark", "rgb(14, 17, 22)", 1280}, {"light", "rgb(244, 245, 248)", 360}, {"light", "rgb(244, 245, 248)", 1280}} {
		b.look(l.scheme, l.width, 1020)
		b.holds(fmt.Sprintf("getComputedStyle(document.body).backgroundColor == %q && document.documentElement.scrollWidth <= %d", l.background, l.width))
		if *screenshots != "" {
			picture, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
			check(b.t, err)
			check(b.t, os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%s-%d.png", name, l.scheme, l.width)), picture, 0o644))
		}
	}
}
