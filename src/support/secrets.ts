/** Keeps the password of a queue out of messages and files. */

/** As in redis-cli, a lone word before the `@` is a password, and a user's name is followed by a colon. */
export function withoutPassword(url: string): string {
  return url.replace(/^(\s*\w+:\/\/)(?:([^/:@]+:)[^/]*|[^/]*)@/, (_, scheme: string, user?: string) =>
    user ? `${scheme}${user}@` : scheme,
  );
}

/** For any text, which may quote a URL that is malformed or cut short. */
export function scrubbed(text: string): string {
  return text
    .replace(/(rediss?:\/\/)([^\s:/@[]*:)?(?!\[)\S+@/gi, '$1$2***@')
    .replace(/(rediss?:\/\/[^\s:/@[]*:)(?!\*\*\*@|\d+(?!\w))\S+/gi, '$1***')
    .replace(/([?&]password=)[^\s&]+/gi, '$1***');
}
