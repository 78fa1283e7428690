// Reads what packing.py wrote.

async function inflated(text) {
  const binary = atob(text), bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function inflatedText(text) {
  return new TextDecoder().decode(await inflated(text));
}

async function unpack(text) {
  const bytes = await inflated(text), width = bytes[0];
  const numbers = new Float64Array((bytes.length - 1) / width);
  for (let i = 0; i < numbers.length; i++) {
    let code = 0;
    for (let plane = width - 1; plane >= 0; plane--) {
      code = 256 * code + bytes[1 + plane * numbers.length + i];
    }
    numbers[i] = code === 0 ? NaN : code % 2 ? (code - 1) / 2 : -code / 2;
  }
  return numbers;
}

function jsonIn(element) {
  return JSON.parse(element.textContent);
}
