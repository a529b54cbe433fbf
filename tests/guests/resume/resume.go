// Reads its request while other goroutines wait, then prints what they held.
package main

import (
	"fmt"
	"io"
	"os"
	"runtime"
)

func descend(depth int, held []int) byte {
	defer fmt.Println("left", depth, held)
	if depth > 0 {
		return descend(depth-1, append(held, depth*depth))
	}
	request, _ := io.ReadAll(os.Stdin)
	return request[len(request)-1]
}

func main() {
	questions, answers := make(chan byte), make(chan int)
	go func(base int) { answers <- base + int(<-questions) }(1000)
	runtime.GC()
	fmt.Print("Content-Type: text/plain\n\n")
	questions <- descend(20, nil)
	runtime.GC()
	fmt.Println(<-answers)
}
