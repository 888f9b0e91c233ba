package verify

// A HyperLogLog is a string whose bytes may differ between servers that hold the same one: it has a
// sparse and a dense form, and PFCOUNT on a replica writes its result into the header.
const (
	hllMagic    = "HYLL"
	hllHeader   = 16
	hllCount    = 16384
	hllMaxBytes = 32 << 10
)

// hllRegisters unpacks a HyperLogLog into a byte for each register. It reports false for any other string.
func hllRegisters(text string) ([]byte, bool) {
	const dense, sparse = 0, 1
	if len(text) < hllHeader {
		return nil, false
	}
	form, body := text[len(hllMagic)], text[hllHeader:]
	registers := make([]byte, 0, hllCount)
	switch {
	case form == dense && len(body) == hllCount*6/8:
		// Four registers of six bits to three bytes, low bits first.
		for ; len(body) > 0; body = body[3:] {
			packed := uint(body[0]) | uint(body[1])<<8 | uint(body[2])<<16
			registers = append(registers, byte(packed&63), byte(packed>>6&63), byte(packed>>12&63), byte(packed>>18))
		}
	case form == sparse:
		// Runs: 1vvvvvnn of a value, 00nnnnnn of zeros, and 01nnnnnn nnnnnnnn of many zeros.
		for i := 0; i < len(body) && len(registers) <= hllCount; i++ {
			value, length := byte(0), int(body[i]&63)
			if body[i]&128 != 0 {
				value, length = body[i]>>2&31+1, int(body[i]&3)
			} else if body[i]&64 != 0 {
				if i++; i == len(body) {
					return nil, false
				}
				length = length<<8 | int(body[i])
			}
			for range length + 1 {
				registers = append(registers, value)
			}
		}
	}
	return registers, len(registers) == hllCount
}
