//go:build chaos && linux

package chaos

import "math/bits"

// bitmap is a set of writes by their numbers, laid out as SETBIT does it.
type bitmap []byte

func (b bitmap) has(n int) bool { return n/8 < len(b) && b[n/8]&(0x80>>(n%8)) != 0 }

func (b *bitmap) add(n int) {
	for n/8 >= len(*b) {
		*b = append(*b, 0)
	}
	(*b)[n/8] |= 0x80 >> (n % 8)
}

// minus is the numbers that other lacks, in order.
func (b bitmap) minus(other bitmap) (numbers []int) {
	for i, left := range b {
		if i < len(other) {
			left &^= other[i]
		}
		for left != 0 {
			bit := bits.LeadingZeros8(left)
			numbers, left = append(numbers, 8*i+bit), left&^(0x80>>bit)
		}
	}
	return numbers
}
