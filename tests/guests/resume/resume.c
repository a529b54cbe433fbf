// Works, reads its request from deep in a recursion, then prints all that it held meanwhile.
#include <stdio.h>

static double descend(int depth, double weight) {
    if (depth == 0) {
        int bytes = 0;
        while (getchar() != ',') {
            bytes++;
        }
        return bytes > 0 ? getchar() : 0;
    }
    volatile double own = weight * depth;
    double below = descend(depth - 1, weight / 3);
    printf("%d %a\n", depth, own + below);
    return below + own;
}

int main(void) {
    static char composite[100000];
    int primes = 0;
    for (int number = 2; number < (int)sizeof composite; number++) {
        primes += !composite[number];
        for (int multiple = 2 * number; multiple < (int)sizeof composite; multiple += number) {
            composite[multiple] = 1;
        }
    }
    printf("Content-Type: text/plain\n\n%d primes\n", primes);
    printf("%a\n", descend(30, primes));
}
