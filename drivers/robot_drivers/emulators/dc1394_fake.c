/* A libdc1394 whose bus is the folder in $EMULATED_FIREWIRE_BUS, with a FirewireEmulator's FIFO
 * for each camera. The real headers hold it to the real signatures and layouts. Each call that
 * changes a camera is noted in a file beside its FIFO, and a call out of order fails. */
#include <dc1394/dc1394.h>
#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "frame_queue.h"

enum { MOST_CAMERAS = 8, CAPACITY = 1600 * 1200 * 3, PACKET_UNIT = 8, LARGEST_PACKET = 4096 };

struct camera {
    dc1394camera_t public;
    dc1394video_frame_t frame;
    int queue, is_1394b, is_capturing, is_sending, is_lent;
};

#define CAMERA ((struct camera *)camera)

static dc1394error_t note(dc1394camera_t *camera, const char *call, long value, int allowed) {
    FILE *file = open_beside(CAMERA->queue, "calls", "a");
    if (!file) return DC1394_FAILURE;
    fprintf(file, "%s %ld\n", call, value);
    fclose(file);
    return allowed ? DC1394_SUCCESS : DC1394_FAILURE;
}

dc1394_t *dc1394_new(void) { return (dc1394_t *)opendir(getenv("EMULATED_FIREWIRE_BUS")); }

void dc1394_free(dc1394_t *bus) { closedir((DIR *)bus); }

const char *dc1394_error_get_string(dc1394error_t error) { return "Generic failure"; }

dc1394error_t dc1394_camera_enumerate(dc1394_t *bus, dc1394camera_list_t **result) {
    dc1394camera_list_t *list = *result = calloc(1, sizeof *list);
    list->ids = calloc(MOST_CAMERAS, sizeof *list->ids);
    for (struct dirent *entry; (entry = readdir((DIR *)bus)) && list->num < MOST_CAMERAS;)
        if (!strchr(entry->d_name, '.'))
            list->ids[list->num++].guid = strtoull(entry->d_name, NULL, 16);
    return DC1394_SUCCESS;
}

void dc1394_camera_free_list(dc1394camera_list_t *list) {
    free(list->ids);
    free(list);
}

dc1394camera_t *dc1394_camera_new(dc1394_t *bus, uint64_t guid) {
    char name[17];
    snprintf(name, sizeof name, "%016" PRIx64, guid);
    int queue = openat(dirfd((DIR *)bus), name, O_RDWR | O_NONBLOCK);
    if (queue < 0) return NULL;
    struct camera *camera = calloc(1, sizeof *camera);
    camera->queue = queue;
    camera->is_sending = 1; /* as a crashed program would have left it */
    camera->frame.image = malloc(CAPACITY);
    camera->frame.yuv_byte_order = DC1394_BYTE_ORDER_UYVY;
    return &camera->public;
}

void dc1394_camera_free(dc1394camera_t *camera) {
    note(camera, "free", 0, 1);
    close(CAMERA->queue);
    free(CAMERA->frame.image);
    free(camera);
}

dc1394error_t dc1394_video_get_supported_modes(dc1394camera_t *camera, dc1394video_modes_t *out) {
    *out = (dc1394video_modes_t){5, {
        DC1394_VIDEO_MODE_640x480_MONO8, DC1394_VIDEO_MODE_640x480_MONO16,
        DC1394_VIDEO_MODE_640x480_YUV411, DC1394_VIDEO_MODE_640x480_YUV422,
        DC1394_VIDEO_MODE_FORMAT7_3}};
    return DC1394_SUCCESS;
}

dc1394error_t dc1394_video_get_supported_framerates(
    dc1394camera_t *camera, dc1394video_mode_t mode, dc1394framerates_t *out) {
    *out = (dc1394framerates_t){2, {DC1394_FRAMERATE_15, DC1394_FRAMERATE_30}};
    return DC1394_SUCCESS;
}

dc1394error_t dc1394_video_set_transmission(dc1394camera_t *camera, dc1394switch_t power) {
    CAMERA->is_sending = power;
    return note(camera, "transmission", power, !power || CAMERA->is_capturing);
}

dc1394error_t dc1394_video_set_operation_mode(dc1394camera_t *camera, dc1394operation_mode_t mode) {
    CAMERA->is_1394b = mode == DC1394_OPERATION_MODE_1394B;
    return note(camera, "operation_mode", mode, 1);
}

dc1394error_t dc1394_video_set_iso_speed(dc1394camera_t *camera, dc1394speed_t speed) {
    return note(camera, "speed", speed, speed <= DC1394_ISO_SPEED_400 || CAMERA->is_1394b);
}

dc1394error_t dc1394_video_set_mode(dc1394camera_t *camera, dc1394video_mode_t mode) {
    CAMERA->frame.size[0] = 640;
    CAMERA->frame.size[1] = 480;
    int exists = mode < DC1394_VIDEO_MODE_FORMAT7_MIN || mode == DC1394_VIDEO_MODE_FORMAT7_3;
    return note(camera, "mode", mode, exists && !CAMERA->is_sending);
}

dc1394error_t dc1394_video_set_framerate(dc1394camera_t *camera, dc1394framerate_t rate) {
    return note(camera, "rate", rate, !CAMERA->is_sending);
}

dc1394error_t dc1394_format7_set_roi(
    dc1394camera_t *camera, dc1394video_mode_t mode, dc1394color_coding_t coding,
    int32_t packet_size, int32_t left, int32_t top, int32_t width, int32_t height) {
    CAMERA->frame.size[0] = width;
    CAMERA->frame.size[1] = height;
    CAMERA->frame.color_filter = DC1394_COLOR_FILTER_GRBG;
    return note(camera, "coding", coding, left + width <= 1024 && top + height <= 768);
}

dc1394error_t dc1394_format7_get_packet_parameters(
    dc1394camera_t *camera, dc1394video_mode_t mode, uint32_t *unit, uint32_t *largest) {
    *unit = PACKET_UNIT;
    *largest = LARGEST_PACKET;
    return DC1394_SUCCESS;
}

dc1394error_t dc1394_format7_set_packet_size(
    dc1394camera_t *camera, dc1394video_mode_t mode, uint32_t size) {
    return note(camera, "packet_size", size, size % PACKET_UNIT == 0 && size <= LARGEST_PACKET);
}

dc1394error_t dc1394_capture_setup(dc1394camera_t *camera, uint32_t buffers, uint32_t flags) {
    CAMERA->is_capturing = 1;
    discard_frames(CAMERA->queue);
    return note(camera, "setup", buffers, flags == DC1394_CAPTURE_FLAGS_DEFAULT);
}

int dc1394_capture_get_fileno(dc1394camera_t *camera) { return CAMERA->queue; }

dc1394error_t dc1394_capture_dequeue(
    dc1394camera_t *camera, dc1394capture_policy_t policy, dc1394video_frame_t **frame) {
    int64_t microseconds;
    *frame = NULL;
    if (policy != DC1394_CAPTURE_POLICY_POLL || !CAMERA->is_sending || CAMERA->is_lent)
        return DC1394_FAILURE;
    long size = take_frame(CAMERA->queue, CAMERA->frame.image, CAPACITY, &microseconds);
    if (size < 0) return errno == EAGAIN ? DC1394_SUCCESS : DC1394_FAILURE;
    CAMERA->frame.image_bytes = size;
    CAMERA->frame.timestamp = microseconds;
    CAMERA->frame.data_depth = 12;
    CAMERA->is_lent = 1;
    *frame = &CAMERA->frame;
    return DC1394_SUCCESS;
}

dc1394error_t dc1394_capture_enqueue(dc1394camera_t *camera, dc1394video_frame_t *frame) {
    memset(frame->image, 0xAA, frame->image_bytes); /* shows up a driver that did not copy */
    CAMERA->is_lent = 0;
    return DC1394_SUCCESS;
}

dc1394error_t dc1394_capture_stop(dc1394camera_t *camera) {
    CAMERA->is_capturing = 0;
    return note(camera, "stop", 0, 1);
}
