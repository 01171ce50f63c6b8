/* Print the p-value of each image in a file of raw grey bytes, by an exported detector.

   cc detect.c -I$PREFIX/include/onnxruntime/core/session -L$PREFIX/lib -lonnxruntime -o detect
   ./detect detector.onnx images.raw HEIGHT WIDTH
*/
#define _POSIX_C_SOURCE 200112L
#include <onnxruntime_c_api.h>
#include <stdio.h>
#include <stdlib.h>

static const OrtApi *ort;

static void check(OrtStatus *status) {
  if (status) {
    fprintf(stderr, "%s\n", ort->GetErrorMessage(status));
    exit(1);
  }
}

static double pvalue_of(OrtSession *session, OrtValue *image) {
  const char *inputs[] = {"image"}, *outputs[] = {"pvalue"};
  const OrtValue *given = image;
  OrtValue *result = NULL;
  double *pvalues;
  check(ort->Run(session, NULL, inputs, &given, 1, outputs, 1, &result));
  check(ort->GetTensorMutableData(result, (void **)&pvalues));
  double pvalue = pvalues[0];
  ort->ReleaseValue(result);
  return pvalue;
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

  while (fread(pixels, 1, size, file) == size) printf("%.17g\n", pvalue_of(session, image));

  ort->ReleaseValue(image);
  ort->ReleaseMemoryInfo(memory);
  ort->ReleaseSession(session);
  ort->ReleaseSessionOptions(options);
  ort->ReleaseEnv(environment);
  free(pixels);
  return fclose(file);
}
