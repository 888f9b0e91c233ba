package schedule

import "regent/failover"

// Task is something that a group does again and again, each time in a turn of its own.
type Task struct {
	// Run must wait for nothing. It starts goroutines for what does, and counts each with Turn.Begin.
	Run func(*Turn)

	// The queue's lock guards the rest. order is 0 while the task is not in the queue.
	need  failover.Need
	order uint64
	index int
}

// tasks is a heap, with the earliest limit on top.
type tasks []*Task

func (h tasks) Len() int { return len(h) }

func (h tasks) Less(i, j int) bool {
	if order := h[i].need.By.Compare(h[j].need.By); order != 0 {
		return order < 0
	}
	return h[i].order < h[j].order
}

func (h tasks) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *tasks) Push(task any) {
	t := task.(*Task)
	t.index, *h = len(*h), append(*h, t)
}

func (h *tasks) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return t
}
