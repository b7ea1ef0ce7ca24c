// Records from the microphone, as a WAV file that the server can read.

const RATE = 16000;
const LONGEST_MS = 60_000;

/** @type {(samples: Float32Array) => File} */
function wav(samples) {
  const pcm = Int16Array.from(samples, (sample) => 32767 * Math.max(-1, Math.min(1, sample)));
  const [size, format] = [
    pcm.byteLength,
    [Uint16Array.of(1, 1), Uint32Array.of(RATE, 2 * RATE), Uint16Array.of(2, 16)],
  ];
  return new File(
    ["RIFF", Uint32Array.of(36 + size), "WAVEfmt ", Uint32Array.of(16), ...format, "data", Uint32Array.of(size), pcm],
    "microphone.wav",
  );
}

/**
 * Records until `stop` aborts, or for a minute. `started` is called once the microphone is open.
 * @type {(stop: AbortSignal, started: () => void) => Promise<File>}
 */
export async function record(stop, started) {
  if (!isSecureContext) throw new Error("A browser allows the microphone only over https or on localhost.");
  // The browser's clean-up changes a voice more than the noise that it removes.
  const audio = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
  const stream = await navigator.mediaDevices.getUserMedia({ audio }).catch((/** @type {Error} */ error) => {
    throw new Error(`The microphone cannot be used: ${error.message}`);
  });
  const [recorder, end] = [new MediaRecorder(stream), AbortSignal.any([stop, AbortSignal.timeout(LONGEST_MS)])];
  /** @type {Promise<Blob>} */
  const recording = new Promise((resolve) =>
    recorder.addEventListener("dataavailable", (event) => resolve(event.data)),
  );
  recorder.start();
  started();
  if (!end.aborted) await new Promise((resolve) => end.addEventListener("abort", resolve));
  recorder.stop();
  stream.getTracks().forEach((track) => track.stop());
  const decoded = await new OfflineAudioContext(1, 1, RATE)
    .decodeAudioData(await (await recording).arrayBuffer())
    .catch(() => {
      throw new Error("Nothing was recorded.");
    });
  return wav(decoded.getChannelData(0));
}
