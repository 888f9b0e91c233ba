//go:build chaos && linux

package chaos

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"
)

// This file has the two checks of a durable gateway's promise. They go by what the clients saw and what the master
// holds, and know nothing of faults, so they excuse nothing.

// checkLogs fails unless each log holds every acknowledged write once, every write with an open outcome at most
// once, and nothing else.
func checkLogs(group string, held map[*key]string) error {
	wrong := map[string][]string{}
	for k, text := range held {
		times := map[string]int{}
		for value := range strings.FieldsSeq(text) {
			times[value+" "]++
		}
		for _, o := range k.ops {
			var what string
			switch n := times[o.value]; {
			case n > 1:
				what = "applied more than once"
			case n == 0 && o.verb != get && o.outcome == answered:
				what = "acknowledged and missing"
			case n == 1 && o.outcome.refused():
				what = "refused and yet applied"
			}
			if delete(times, o.value); what != "" {
				wrong[what] = append(wrong[what], o.String())
			}
		}
		for value := range times {
			wrong["sent by nobody"] = append(wrong["sent by nobody"], value+"in "+k.name)
		}
	}
	var errs []error
	for what, writes := range wrong {
		slices.Sort(writes)
		errs = append(errs, fmt.Errorf("%d writes of group %s were %s, such as:\n\t%s", len(writes), group, what, strings.Join(writes[:min(10, len(writes))], "\n\t")))
	}
	return errors.Join(errs...)
}

// stringModel is one Redis string.
var stringModel = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		text, o := state.(string), input.(*operation)
		switch o.verb {
		case set:
			return o.outcome.open() || o.reply == "OK", o.value
		case appendTo:
			text += o.value
			return o.outcome.open() || o.reply == strconv.Itoa(len(text)), text
		}
		return o.reply == text, text
	},
	DescribeOperation: func(input, _ any) string { return fmt.Sprintf("%s %q", input, input.(*operation).reply) },
}

// checkLinearizable fails unless Porcupine finds an order for a key's operations within the limit. The last of
// them must be a read that was answered. If there is no order, the history is saved in dir, as text and as a picture.
func checkLinearizable(group string, k *key, limit time.Duration, dir string) error {
	seen := map[string]bool{}
	for _, o := range k.ops {
		if o.verb == get && o.outcome == answered {
			for value := range strings.FieldsSeq(o.reply) {
				seen[value+" "] = true
			}
		}
	}
	var ops []porcupine.Operation
	var lines []string
	origin := k.ops[0].sent
	for _, o := range k.ops {
		lines = append(lines, stringModel.DescribeOperation(o, nil))
		op := porcupine.Operation{ClientId: len(ops), Input: o, Call: int64(o.sent.Sub(origin)), Return: int64(o.returned.Sub(origin))}
		switch {
		case o.outcome == answered:
			ops = append(ops, op)
		case o.outcome.open() && seen[o.value]:
			op.Return = math.MaxInt64
			ops = append(ops, op)
		case o.outcome.open():
			// No read shows it, so "never" explains the history if anything does. Each one left in would
			// multiply the search.
		case !o.outcome.refused():
			return fmt.Errorf("in group %s, %s got an error that says nothing of its effect: %s", group, o, o.reply)
		}
	}
	result := porcupine.CheckOperationsTimeout(stringModel, ops, limit)
	if result == porcupine.Ok {
		return nil
	}
	path := filepath.Join(dir, group+"-"+k.name)
	saved := errors.Join(os.MkdirAll(dir, 0o755), os.WriteFile(path+".txt", []byte(strings.Join(lines, "\n")+"\n"), 0o644))
	if result == porcupine.Unknown {
		return errors.Join(fmt.Errorf("the history of %s in group %s could not be checked within %s; see %s.txt", k.name, group, limit, path), saved)
	}
	_, attempts := porcupine.CheckOperationsVerbose(stringModel, ops, limit)
	saved = errors.Join(saved, porcupine.VisualizePath(stringModel, attempts, path+".html"))
	return errors.Join(fmt.Errorf("the history of %s in group %s is not linearizable; see %s.txt and .html", k.name, group, path), saved)
}
