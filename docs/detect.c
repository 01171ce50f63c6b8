/* Print the verdict and the p-value of each image in a file of raw grey bytes.

   onnx-si export model.onnx --profile good.profile --outputs anomalous,pvalue -o detector.onnx
   cc detect.c -I$PREFIX/include/onnxruntime/core/session -L$PREFIX/lib -lonnxruntime -o detect
   ./detect detector.onnx images.raw HEIGHT WIDTH
*/
#define _POSIX_C_SOURCE 200112L
#include <onnxruntime_c_api.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

static const OrtApi *ort;

static void check(OrtStatus *status) {
  if (status) {
    fprintf(stderr, "%s\n", ort->GetErrorMessage(status));
    exit(1);
  }
}

static void print_verdict(OrtSession *session, const OrtValue *image) {
  const char *inputs[] = {"image"}, *outputs[] = {"anomalous", "pvalue"};
  OrtValue *results[] = {NULL, NULL};
  bool *anomalous;
  double *pvalue;
  check(ort->Run(session, NULL, inputs, &image, 1, outputs, 2, results));
  check(ort->GetTensorMutableData(results[0], (void **)&anomalous));
  check(ort->GetTensorMutableData(results[1], (void **)&pvalue));
  printf("%s %.17g\n", *anomalous ? "anomalous" : "normal", *pvalue);
  ort->ReleaseValue(results[0]);
  ort->ReleaseValue(results[1]);
}

int main(int count, char **words) {
  FILE *file = count == 5 ? fopen(words[2], "rb") : NULL;
  if (!file) {
    fprintf(stderr, "usage: detect DETECTOR IMAGES HEIGHT WIDTH\n");
    return 2;
  }
  int64_t shape[] = {1, atoi(words[3]), atoi(words[4])};
  size_t size = shape[1] * shape[2];
  uint8_t *pixels = malloc(size);

  OrtEnv *environment;
  OrtSessionOptions *options;
  OrtSession *session;
  OrtMemoryInfo *memory;
  OrtValue *image;
  setenv("ORT_DISABLE_TELEMETRY", "1", 0);
  ort = OrtGetApiBase()->GetApi(ORT_API_VERSION);
  check(ort->CreateEnv(ORT_LOGGING_LEVEL_ERROR, "detect", &environment));
  check(ort->CreateSessionOptions(&options));
  check(ort->CreateSession(environment, words[1], options, &session));
  check(ort->CreateCpuMemoryInfo(OrtDeviceAllocator, OrtMemTypeDefault, &memory));
  check(ort->CreateTensorWithDataAsOrtValue(memory, pixels, size, shape, 3,
                                            ONNX_TENSOR_ELEMENT_DATA_TYPE_UINT8, &image));

  while (fread(pixels, 1, size, file) == size) print_verdict(session, image);

  ort->ReleaseValue(image);
  ort->ReleaseMemoryInfo(memory);
  ort->ReleaseSession(session);
  ort->ReleaseSessionOptions(options);
  ort->ReleaseEnv(environment);
  free(pixels);
  return fclose(file);
}
