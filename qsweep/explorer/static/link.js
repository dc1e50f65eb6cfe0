// The state, compressed into the part of the address that a browser never sends.

const piped = (data, transform) => new Response(new Blob([data]).stream().pipeThrough(transform));

async function linkToView() {
  const bytes = new Uint8Array(
    await piped(JSON.stringify(state), new CompressionStream("deflate")).arrayBuffer(),
  );
  return `${location.href.split("#")[0]}#${btoa(Array.from(bytes, (each) => String.fromCharCode(each)).join(""))}`;
}

// Null if there is none, or if it was cut short.
async function stateInLink() {
  try {
    const bytes = Uint8Array.from(atob(decodeURIComponent(location.hash.slice(1))), (each) =>
      each.charCodeAt(0),
    );
    return { ...freshState(), ...(await piped(bytes, new DecompressionStream("deflate")).json()) };
  } catch {
    return null;
  }
}

const updateLink = debounced(async () => history.replaceState(null, "", await linkToView()), 300);

element("link").onclick = async ({ target }) => {
  const link = await linkToView();
  history.replaceState(null, "", link);
  try {
    await navigator.clipboard.writeText(link);
    target.textContent = "Copied";
  } catch {
    target.textContent = "Copy the address bar";
  }
  setTimeout(() => (target.textContent = "Copy a link"), 2500);
};
