/* A CGI program as it would be written for any web server. */
#include <stdio.h>
#include <stdlib.h>

static void copy(FILE *from) {
    for (int byte = fgetc(from); byte != EOF; byte = fgetc(from)) {
        putchar(byte);
    }
}

int main(void) {
    FILE *footer = fopen("/data/footer.txt", "r");
    if (footer == NULL) {
        perror("footer.txt");
        return EXIT_FAILURE;
    }
    printf("Content-Type: text/plain\r\n\r\n");
    printf("%s %s ", getenv("REQUEST_METHOD"), getenv("PATH_INFO"));
    copy(stdin);
    copy(footer);
    fclose(footer);
    exit(EXIT_SUCCESS);
}
