// Groupcache with a getter that makes values up, to measure beside Covey.
//
//	groupcache serve VALUE_SIZE PORT [PEER_PORT...]   runs a node behind its HTTP pool
//	groupcache hits THREADS MS                        reads 100,000 cached keys in-process
package main

import (
	"context"
	"fmt"
	"log"
	"math/rand"
	"net/http"
	"os"
	"strconv"
	"time"

	"github.com/golang/groupcache"
)

func number(text string) int {
	value, err := strconv.Atoi(text)
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func newGroup(valueSize int) *groupcache.Group {
	value := make([]byte, valueSize)
	return groupcache.NewGroup("bench", 8<<30, groupcache.GetterFunc(
		func(_ context.Context, _ string, sink groupcache.Sink) error { return sink.SetBytes(value) }))
}

func serve(valueSize int, ports []string) {
	var peers []string
	for _, port := range ports {
		peers = append(peers, "http://127.0.0.1:"+port)
	}
	// Go's default of two idle connections to a peer would have it connect for most fetches.
	transport := &http.Transport{MaxIdleConnsPerHost: 256}
	pool := groupcache.NewHTTPPool(peers[0])
	pool.Transport = func(context.Context) http.RoundTripper { return transport }
	pool.Set(peers...)
	newGroup(valueSize)
	log.Fatal(http.ListenAndServe("127.0.0.1:"+ports[0], nil))
}

func hits(threads int, duration time.Duration) {
	group := newGroup(100)
	get := func(key string) {
		var view groupcache.ByteView // no copy, as with Covey's references
		if group.Get(context.Background(), key, groupcache.ByteViewSink(&view)) != nil {
			log.Fatal("a get has failed")
		}
	}
	keys := make([]string, 100000)
	for i := range keys {
		keys[i] = fmt.Sprintf("k%015d", i)
		get(keys[i])
	}
	began := time.Now()
	counts := make(chan int)
	for thread := 0; thread < threads; thread++ {
		go func(random *rand.Rand) {
			count := 0
			for ; count%1024 != 0 || time.Since(began) < duration; count++ {
				get(keys[random.Intn(len(keys))])
			}
			counts <- count
		}(rand.New(rand.NewSource(int64(thread))))
	}
	total := 0
	for thread := 0; thread < threads; thread++ {
		total += <-counts
	}
	fmt.Printf("{\"keys\": %d, \"us\": %d}\n", total, time.Since(began).Microseconds())
}

func main() {
	switch {
	case len(os.Args) >= 4 && os.Args[1] == "serve":
		serve(number(os.Args[2]), os.Args[3:])
	case len(os.Args) == 4 && os.Args[1] == "hits":
		hits(number(os.Args[2]), time.Duration(number(os.Args[3]))*time.Millisecond)
	default:
		log.Fatal("see the top of main.go for the arguments")
	}
}
