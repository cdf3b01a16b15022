/* Writes a SAS catalogue with the format SEXF to standard output. Only ReadStat's C interface can. */
#include <readstat.h>

static ssize_t put(const void *bytes, size_t length, void *file) { return fwrite(bytes, 1, length, file); }

int main(void) {
    readstat_writer_t *writer = readstat_writer_init();
    readstat_set_data_writer(writer, put);
    readstat_label_set_t *labels = readstat_add_label_set(writer, READSTAT_TYPE_DOUBLE, "SEXF");
    readstat_label_double_value(labels, 1, "male");
    readstat_label_double_value(labels, 2, "female");
    readstat_begin_writing_sas7bcat(writer, stdout);
    return readstat_end_writing(writer);
}
